"""What a finished run says of its output beyond the mean, with no new calls."""

from ..results.quantity import Quantity
from .distribution import exceedance, quantile
from .moments import standard_deviation, variance
from .sensitivity import SobolIndices, sobol_indices
from .shapley import ShapleyEffects, shapley_effects
from .table import Summary, summary

__all__ = [
    "Quantity",
    "ShapleyEffects",
    "SobolIndices",
    "Summary",
    "exceedance",
    "quantile",
    "shapley_effects",
    "sobol_indices",
    "standard_deviation",
    "summary",
    "variance",
]
