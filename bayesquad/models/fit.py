"""A fit: what it is made from, its kernel, and the Gaussian process that it gives with data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from ..functionals.base import Functional, mass
from ..gp.fitting import NoiseRatio
from ..gp.likelihood import JITTER
from ..gp.paths import Paths
from ..gp.posterior import Posterior
from ..kernels.functions import KernelFunction
from ..rules.criteria import variance_reduction
from ..rules.optimal import Problem
from .transforms import InputTransform

PLANNING_NOISE = 1e-12
"""Added to the noise ratio for choosing nodes. It keeps selection going, and spreading out, where a
very smooth kernel has nothing left to say."""


@dataclass(frozen=True, eq=False)
class Training:
    """What a component is fitted to: standardised `n x m` values `y` at `n x d` nodes `x`.

    Attributes:
        transforms: The coordinates to try, the likeliest first.
        smooth: Whether only differentiable kernels will do.
        reach: Points all over the domain; None if no envelope may be used.
        whole: All the nodes and values, of which a long run's `x` and `y` are a sample; None if the
            learnt component may not be used.
        leader: The best of the components so far, with its error.
    """

    transforms: list[InputTransform]
    x: Tensor
    y: Tensor
    noise: NoiseRatio | None
    smooth: bool
    reach: Tensor | None
    whole: tuple[Tensor, Tensor] | None = None
    leader: Fit | None = None


@dataclass(frozen=True, eq=False)
class Fit:
    """The model f ~ GP(constant, s² K), observed with noise of variance s² · ratio.

    Attributes:
        base: K, in the transform's coordinates.
        transform: Those coordinates; None for the user's own.
        ratio: The noise variance over s².
        parameters: About how many were fitted.
        planning: A more cautious model for choosing the next nodes; None to use this one.
        alternatives: Other models that the values allow, each with a weight.
        jagged: Whether the default model found f not to be differentiable.
        learnt: Whether its best component is the learnt one.
        error: Its best component's leave-one-out error, as a share of the values' sd.
        nugget: Further noise, as a share of each node's prior variance, against rounding.
        constant_mean: Whether the constant is integrated out. If not, it is zero.
    """

    base: KernelFunction
    transform: InputTransform | None = None
    ratio: float = 0.0
    parameters: int = 0
    planning: Fit | None = None
    alternatives: tuple[tuple[Fit, float], ...] = ()
    jagged: bool = False
    learnt: bool = False
    error: float = 0.0
    nugget: float = JITTER
    constant_mean: bool = True

    @cached_property
    def kernel(self) -> KernelFunction:
        """K in the user's coordinates."""
        return self.base if self.transform is None else self.transform.wrap(self.base)

    def condition(
        self, x: Tensor, y: Tensor | None = None, noise: Tensor | None = None
    ) -> FittedGP:
        """Given `n` or `n x m` values at `n x d` nodes. Weights and variances need no values.

        `noise` gives each node a noise variance of its own, in place of `ratio`.
        """
        return FittedGP(self, x, y, noise)

    def in_own_coordinates(self) -> Fit:
        """The same model, for nodes that have been through the transform already."""
        return replace(self, transform=None)


class FittedGP(Posterior):
    """The posterior under a fit, with s = 1. `Fit.condition` makes it.

    Beside what every posterior does, such as `predict` and `leave_one_out`, it integrates, draws
    paths and takes in more points.
    """

    def __init__(self, fit: Fit, x: Tensor, y: Tensor | None, noise: Tensor | None):
        variances = fit.ratio if noise is None else noise
        super().__init__(
            fit.kernel, x, y, variances, nugget=fit.nugget, constant_mean=fit.constant_mean
        )
        self.fit = fit
        self._noise = noise

    def given(self, values: Tensor) -> FittedGP:
        return cast(FittedGP, super().given(values))

    def extended(self, x: Tensor, y: Tensor | None = None) -> FittedGP:
        """Given `k` more points. Without `y`, their values are taken to come out as predicted."""
        noise = self._noise
        if noise is not None:
            noise = torch.cat([noise, noise.new_full((len(x),), self.fit.ratio)])
        values = torch.cat([self.values, self.predict(x)[0] if y is None else y])
        return self.fit.condition(torch.cat([self.nodes, x]), values, noise)

    def integral_weights(self, problem: Problem) -> Tensor:
        """The `n` weights of the posterior mean of L f. `problem` is L under this kernel."""
        basis = self.whiten(problem.scale * problem.embedding(self.nodes))
        return self.weights(basis, mass(problem.embedding.functional) if self.constant_mean else 0)

    def variance_reduction(self, problem: Problem, candidates: Tensor) -> Tensor:
        """The fall in the variance of L f from one more node at each of `N x d` candidates."""
        whole = self.whiten(problem.scale * problem.embedding(self.nodes))
        basis = self.basis(candidates)
        residual = problem.scale * problem.embedding(candidates) - basis @ whole
        total = mass(problem.embedding.functional)
        residual += self.unexplained_mass(basis) * self.unexplained_mass(whole, total)
        prior = self.kernel.diagonal(candidates)
        variance = self.variance(prior, basis).clamp(min=0)
        return variance_reduction(residual, variance, self.fit.ratio + self.fit.nugget * prior)

    def prediction_error(self, dim: int | None = None) -> Tensor:
        """The root mean square of the leave-one-out residuals. With `dim=0`, each output's."""
        return self.leave_one_out()[0].square().mean(dim).sqrt()

    def paths(self, inducing: Tensor, count: int) -> Paths:
        """`count` draws of f less its mean, which are exact at the `inducing` points."""
        return Paths(self, inducing, count)


@dataclass(frozen=True, eq=False)
class Surrogate:
    """What a finished run knows of one output: f(x) = offset(x) + unit · g(x), where g is a GP.

    Attributes:
        posterior: Of g. Its kernel has the fitted scale.
        functional: The L of the run; None if there were several.
        offset: From `N x d` points to `N`.
        unit: Keeps the variances of g within the range of float64.
        noise: The noise variance of a value of g.
        noise_fitted: Whether that was fitted to the values, and so is itself in doubt.
        trusted: Whether the model is the user's own and taken at its word, not checked against
            left-out values.
    """

    posterior: Posterior
    functional: Functional | None
    offset: Callable[[Tensor], Tensor]
    unit: float = 1.0
    noise: float = 0.0
    trusted: bool = False
    noise_fitted: bool = False

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of f at `N x d` points."""
        mean, variance = self.posterior.predict(x)
        return self.offset(x) + self.unit * mean, self.unit * variance.sqrt()
