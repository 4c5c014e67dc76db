"""A warped Gaussian process for the log joint density.

Its kernel is the sum of a quadratic, a function of each parameter alone, and a stationary
remainder, in coordinates that are whitened by the best nodes. Three fitted devices keep far and
deep nodes from spoiling it near the peak: depths are compressed, their noise grows with depth, and
distances from the centre are compressed.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...gp.fitting import Likelihood, by_autograd
from ...gp.posterior import Posterior
from ...kernels.functions import KernelFunction, Tiler
from ...kernels.profiles import Matern
from ...models.fit import Fit
from .evaluations import Evaluations

NUGGET = 1e-12
"""A share of each prior variance, below which a posterior variance is rounding noise."""

_PROFILE = Matern(3.5)
_CONSTANT_VARIANCE = 100.0
"""Heights are in nats below the best node, so an sd of 10 leaves their constant free."""

_MOST_FITTED = 320
"""The hyperparameters are fitted to at most this many nodes. The process is given them all."""

_WARM_STEPS = 10
_COLD_STEPS = 25
"""Of the optimiser. Each fit goes on from the last, so none needs to converge by itself."""

_EXACT_DEPTH = 2.5
"""Noise starts at this many typical depths. Higher up it would excuse a bad fit of the mass."""

_KNOTS = torch.linspace(-3.5, 3.5, 11, dtype=torch.float64)
_BUMP_PRECISION = 0.7
"""A function of one parameter is a sum of overlapping bumps, at these values of asinh(score)."""

_SCALARS = {
    "quadratic": (-1.0, 2.0, -8.0, 12.0),  # the sd of the quadratic's coefficients
    "bowl": (-0.5, 1.5, -5.0, 12.0),  # and of the squared norm's
    "additive": (-1.0, 3.0, -12.0, 12.0),  # the sd of the functions of one parameter
    "remainder": (0.0, 3.0, -12.0, 12.0),  # the sd of the stationary part
    "rate": (-0.7, 1.0, -4.0, 3.0),  # its inverse lengthscale
    "squash": (-4.0, 4.0, -40.0, 3.0),  # squared distances turn logarithmic at 1 / squash
    "knee": (2.5, 4.0, 1.2, 40.0),  # depths turn logarithmic at this many typical depths
    "deep_noise": (-3.0, 3.0, -25.0, 0.0),  # the noise's sd is deep_noise × depth^power
    "nugget": (-8.0, 3.0, -12.0, 1.0),  # the sd of the noise at every depth
    "noise": (0.0, 1.5, -6.0, 2.5),  # the sd of the likelihood's own noise, if it is fitted
    "power": (2.0, 0.5, 1.0, 3.0),
}
_AXES = (
    (0.0, 0.2, 0.0, 1.0),  # bend: at 1, a bounded axis is logarithmic towards its nearer end
    (0.0, 0.5, -2.0, 2.0),  # skew: the two sides of the centre have different scales
    (0.0, 0.7, -4.0, 4.0),  # stretch
    (0.0, 0.5, -4.0, 4.0),  # shift
)
_SHEAR = (0.0, 0.4, -4.0, 4.0)
"""The mean and sd of each hyperparameter's normal prior, and its bounds. All scalars but `power`
are logs. The priors of the coordinates are centred on changing nothing."""

_CLIMBING_REMAINDER = (1.0, 0.4, -12.0, 12.0)
_CLIMBING_FREEDOM = 0.3
"""Until the peak is found there are few useful nodes, and free coordinates would explain them all
by a quadratic that is sure and wrong. So the remainder is held up, and the coordinates held in."""

_CLIMBING_BEND = (0.7, 0.5, 0.0, 1.0)
"""Good nodes that crowd towards a bound suggest a scale, which is sought best in its logarithm."""


def _hyperprior(data: Evaluations) -> Tensor:
    """Rows of means, sds, lower bounds and upper bounds."""
    dim = data.prior.dim
    scalars = _SCALARS
    axes = _AXES
    freedom = 1.0
    if data.temperature > 1:
        scalars = scalars | {"remainder": _CLIMBING_REMAINDER}
        axes = (_CLIMBING_BEND, *axes[1:])
        freedom = _CLIMBING_FREEDOM
    rows = [*scalars.values(), *(row for row in axes for _ in range(dim)), *[_SHEAR] * dim**2]
    table = torch.tensor(rows, dtype=torch.float64).T.contiguous()
    table[1, len(scalars) :] *= freedom
    return table


class _Features(NamedTuple):
    """Points in the kernel's coordinates, their squared norms, and the basis of its linear part."""

    points: Tensor
    squares: Tensor
    basis: Tensor


class Hyperparameters(KernelFunction):
    """The kernel, with the output warp and the noise that are fitted along with it.

    The process models the *height*: minus the depth, divided by the temperature and compressed.

    Attributes:
        variance: Of the noise in the log-likelihood: `noise`, or a fitted one if that is None.
    """

    def __init__(self, data: Evaluations, vector: Tensor, noise: float | None):
        self.data = data
        self.vector = vector
        dim = data.prior.dim
        logs, axes, shear = vector.split([len(_SCALARS), len(_AXES) * dim, dim**2])
        self._scalars = dict(zip(_SCALARS, logs.exp(), strict=True)) | {"power": logs[-1]}
        self._knee = self._scalars["knee"] * data.typical_depth
        self.variance = self._scalars["noise"].square() if noise is None else noise
        bend, skew, stretch, self._shift = axes.view(-1, dim)
        self._bend = bend * data.closeness + 1e-9
        self._skew = skew.tanh()
        shear = shear.view(dim, dim)
        self._metric = (shear - (shear.diagonal() - 1).diag()) * (stretch - stretch.mean()).exp()

    def _features(self, z: Tensor) -> _Features:
        data = self.data
        scalars = self._scalars
        score = torch.log1p(self._bend * (z - data.centre) / data.sd) / self._bend
        skewed = score + self._skew * ((4 + score.square()).sqrt() - 2)
        u = (skewed @ data.whitening - self._shift) @ self._metric
        square = u.square().sum(-1, keepdim=True) + 1e-30
        # A quadratic in these coordinates can be the log of a normal or a Student-t density.
        squashed = torch.log1p(scalars["squash"] * square) / scalars["squash"]
        exponents = -_BUMP_PRECISION * (score.asinh()[..., None] - _KNOTS).square()
        bumps = exponents.clamp(min=-40).exp().flatten(-2)  # subnormal numbers are slow
        basis = torch.cat([scalars["bowl"] * squashed, scalars["additive"] * bumps], -1)
        return _Features(u * (squashed / square).sqrt(), squashed[..., 0], basis)

    def _combine(self, inner: Tensor, squares: Tensor, linear: Tensor) -> Tensor:
        quadratic, remainder, rate = (self._scalars[k] for k in ("quadratic", "remainder", "rate"))
        distance = torch.add(squares, inner, alpha=-2).clamp(min=1e-20).sqrt()
        trend = torch.addcmul(linear + _CONSTANT_VARIANCE, quadratic**2, (inner + 2).square())
        stationary = _PROFILE.value(rate / self.data.prior.dim**0.5 * distance)
        return torch.addcmul(trend, remainder**2, stationary)

    def _between(self, a: _Features, b: _Features) -> Tensor:
        squares = a.squares[:, None] + b.squares
        return self._combine(a.points @ b.points.T, squares, a.basis @ b.basis.T)

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        a = self._features(x)
        return self._between(a, a if y is x else self._features(y))

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        a = self._features(x)
        b = a if y is x else self._features(y)
        inner = (a.points * b.points).sum(-1)
        linear = (a.basis * b.basis).sum(-1)
        return self._combine(inner, a.squares + b.squares, linear)

    def tiler(self, x: Tensor, y: Tensor, exact: bool = True) -> Tiler:
        a, b = self._features(x), self._features(y)
        return lambda rows, columns, out: out.copy_(
            self._between(_Features(*(p[rows] for p in a)), _Features(*(p[columns] for p in b)))
        )

    def height(self, depth: Tensor) -> Tensor:
        return -self._knee * torch.asinh(depth / self.data.temperature / self._knee)

    def nats(self, height: Tensor) -> Tensor:
        """A height as nats above the best node."""
        below = self._knee * torch.sinh((height / self._knee).clamp(-200, 0))
        return self.data.temperature * (below + height.clamp(min=0))

    def slope(self, height: Tensor) -> Tensor:
        """The derivative of `nats`."""
        return self.data.temperature * (height / self._knee).clamp(-200, 0).cosh()

    def slack(self, height: Tensor) -> Tensor:
        """The sd by which the process may miss a node for being this low."""
        excess = (-height / self.data.typical_depth - _EXACT_DEPTH).clamp(min=1e-15)
        return self._scalars["deep_noise"] * excess ** self._scalars["power"]

    def noise(self, height: Tensor) -> Tensor:
        """The variance of the noise of a node at this height."""
        own = self.variance / self.slope(height).square()
        return own + self.slack(height).square() + self._scalars["nugget"].square()


@dataclass(frozen=True, eq=False)
class HeightModel:
    fitted: Hyperparameters
    process: Posterior


def mean_and_sd(process: Posterior, z: Tensor) -> tuple[Tensor, Tensor]:
    mean, variance = process.predict(z)
    return mean, variance.clamp(min=NUGGET).sqrt()


def fit_surrogate(
    data: Evaluations, noise: float | None, earlier: HeightModel | None, afresh: bool
) -> HeightModel:
    """Improve the `earlier` hyperparameters; with `afresh`, also try from the default ones.

    `noise` is the variance of the log-likelihood's noise, or None to fit it.
    """
    centre, sd, lower, upper = _hyperprior(data)
    count = min(len(data.nodes), _MOST_FITTED)
    chosen = torch.arange(count) * len(data.nodes) // count
    nodes = data.nodes[chosen]
    depth = data.depth[chosen]

    # In units of the hyperprior's sds, the optimiser needs far fewer steps.
    def terms(scaled: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        trial = Hyperparameters(data, scaled * sd, noise)
        heights = trial.height(depth)
        matrix = trial.matrix(nodes, nodes)
        penalty = trial.slope(heights).log().sum() + (scaled - centre / sd).square().sum() / 2
        variances = trial.noise(heights) + NUGGET * matrix.diagonal()
        return matrix + variances.diag(), heights[:, None], penalty

    starts = [] if earlier is None else [(earlier.fitted.vector, _WARM_STEPS)]
    if afresh or earlier is None:
        starts.append((centre, _COLD_STEPS))
    likelihood = Likelihood(by_autograd(terms), scale=1.0, constant_mean=False)
    fits = [
        likelihood.maximise(
            (start / sd).numpy(), (lower / sd).numpy(), (upper / sd).numpy(), steps, 1e-5
        )
        for start, steps in starts
    ]
    best = max(fits, key=lambda fit: fit.score)
    fitted = Hyperparameters(data, torch.from_numpy(best.vector) * sd, noise)
    heights = fitted.height(data.depth)
    fit = Fit(fitted, nugget=NUGGET, constant_mean=False)
    return HeightModel(fitted, fit.condition(data.nodes, heights, fitted.noise(heights)))
