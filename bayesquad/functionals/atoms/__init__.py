"""The few kinds of functional that all others are sums of, on float64 tensors.

Embeddings are written for atoms, so `Uniform`, `Lebesgue`, a diagonal `Gaussian` and their
marginals all share one formula.
"""

from .base import Atom, Law, Measure
from .cubature import (
    REPLICATES,
    SURROGATE_POINTS,
    Cubature,
    child_seed,
    equal_weights,
    nearest,
    pooled,
    sobol,
    tensor_rule,
)
from .laws import NormalMeasure, ProductMeasure, standard_normal
from .points import PointDerivative, PointMasses
from .sampled import Estimated, Presampled, Sampled
from .sphere import SphereMeasure

__all__ = [
    "Atom",
    "Cubature",
    "Estimated",
    "Law",
    "Measure",
    "NormalMeasure",
    "PointDerivative",
    "PointMasses",
    "Presampled",
    "ProductMeasure",
    "REPLICATES",
    "SURROGATE_POINTS",
    "Sampled",
    "SphereMeasure",
    "child_seed",
    "equal_weights",
    "nearest",
    "pooled",
    "sobol",
    "standard_normal",
    "tensor_rule",
]
