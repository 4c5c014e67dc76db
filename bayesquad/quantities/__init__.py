"""What a finished run says of its output beyond the mean, with no new calls."""

from ..results.quantity import Quantity
from .distribution import exceedance, quantile
from .moments import standard_deviation, variance
from .sensitivity import SobolIndices, sobol_indices
from .table import Summary, summary

__all__ = [
    "Quantity",
    "SobolIndices",
    "Summary",
    "exceedance",
    "quantile",
    "sobol_indices",
    "standard_deviation",
    "summary",
    "variance",
]
