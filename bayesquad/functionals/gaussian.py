"""Expectations under a normal distribution."""

from __future__ import annotations

from ..support.arrays import Array, ArrayKind, as_tensor, as_vector, is_scalar
from ..support.errors import InputError
from ..support.inference_mode import members_outside_inference_mode
from ..support.limits import check_dimensions
from .atoms import NormalMeasure, ProductMeasure
from .base import brief
from .correlation import covariance_root
from .distribution import Distribution
from .independent import point_law
from .names import in_order, input_label, row_names


@members_outside_inference_mode
class Gaussian(Distribution):
    """The expectation of f under N(mean, cov).

    Args:
        mean: Of shape `(d,)`, or a scalar. A pandas Series names the inputs.
        cov: A variance (not a standard deviation), `(d,)` variances, or a `(d, d)` matrix. It
            may be singular, and a variance of 0 fixes its input.
    """

    def __init__(self, mean: Array, cov: Array):
        like = ArrayKind.of(mean, cov)
        centre = as_vector(mean, "mean", like.device)
        self.names = row_names(mean, "mean") or row_names(cov, "cov")
        spread = as_tensor(in_order(cov, self.names, "cov"), "cov", like.device).detach()
        if is_scalar(mean) and spread.ndim:
            check_dimensions(len(spread), "cov")
            centre = centre.repeat(len(spread))
        dim = len(centre)
        if spread.shape not in ((), (dim,), (dim, dim)):
            raise InputError(
                f"mean has {dim} dimensions, so cov must be a scalar or have shape ({dim},) or "
                f"({dim}, {dim}), but its shape is {tuple(spread.shape)}."
            )
        variance = spread.diagonal() if spread.ndim == 2 else spread.expand(dim)
        if (variance < 0).any():
            axis = int(variance.argmin())
            raise InputError(
                f"A variance cannot be negative, but in cov that of {input_label(self.names, axis)}"
                f" is {variance[axis].item()}. Check the entries."
            )
        super().__init__(dim)
        self._like = like
        self._mean = centre
        self._cov = (spread + spread.T) / 2 if spread.ndim == 2 else variance.diag()
        if not spread.any():
            self._law = point_law(centre, source=self)
        elif spread.ndim == 2:
            self._law = NormalMeasure.of(centre, covariance_root(spread, "cov"), source=self)
        else:
            self._law = ProductMeasure(centre, centre, variance.contiguous(), source=self)

    @property
    def mean(self) -> Array:
        return self._like(self._mean)

    @property
    def cov(self) -> Array:
        """The full `(d, d)` matrix."""
        return self._like(self._cov)

    def __repr__(self) -> str:
        return f"Gaussian(mean={brief(self._mean)}, variances={brief(self._cov.diagonal())})"
