"""A Gaussian process for the logarithm of likelihood × prior density.

It is a quadratic, whose coefficients are integrated out, plus a stationary remainder. Three
fitted devices keep far and deep nodes from spoiling it near the peak: depths are compressed,
their noise grows with depth, and distances from the centre are compressed.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..gp.fitting import Likelihood, by_autograd
from ..gp.posterior import Posterior
from ..kernels.functions import KernelFunction, Tiler
from ..kernels.profiles import Matern
from .linearised import NUGGET
from .survey import Survey

_PROFILE = Matern(3.5)
_MOST_FITTED = 320
"""The parameters are fitted to at most this many nodes. The process is given them all."""

_CONSTANT_VARIANCE = 100.0
_EXACT_DEPTH = 2.5
"""Noise starts at this many times the bulk's depth. Higher up it would excuse a bad fit of mass."""

# The mean and sd of each parameter's normal prior, and its bounds. All but `power` are logs.
_SCALARS = {
    "quadratic": (-1.0, 2.0, -8.0, 12.0),  # the sd of the quadratic's coefficients
    "bowl": (-0.5, 1.5, -5.0, 12.0),  # and of the squared norm's
    "remainder": (0.0, 3.0, -12.0, 12.0),  # the sd of the stationary part
    "rate": (-0.7, 1.0, -4.0, 3.0),  # its inverse lengthscale
    "squash": (-4.0, 4.0, -40.0, 3.0),  # squared distances turn logarithmic at 1 / squash
    "knee": (2.5, 4.0, 1.2, 40.0),  # depths turn logarithmic at knee × bulk
    "deep_noise": (-3.0, 3.0, -25.0, 0.0),  # the noise's sd is deep_noise × depth^power
    "power": (2.0, 0.5, 1.0, 3.0),
    "nugget": (-8.0, 3.0, -12.0, 1.0),  # the sd of the noise at every depth
}
# An affine correction of the survey's local coordinates.
_STRETCH = (0.0, 0.7, -4.0, 4.0)
_SHIFT = (0.0, 0.5, -4.0, 4.0)
_SHEAR = (0.0, 0.4, -4.0, 4.0)


def _table(dim: int) -> Tensor:
    rows = [*_SCALARS.values(), *[_STRETCH] * dim, *[_SHIFT] * dim, *[_SHEAR] * dim**2]
    return torch.tensor(rows, dtype=torch.float64).T.contiguous()


class _Model(KernelFunction):
    """The kernel, the noise and the compression of depths, for one vector of parameters."""

    def __init__(self, survey: Survey, parameters: Tensor):
        self.survey, dim = survey, survey.prior.dim
        scalars, stretch, self.shift, shear = parameters.split([len(_SCALARS), dim, dim, dim**2])
        quadratic, bowl, remainder, rate, self.squash, knee, deep, _, nugget = scalars.exp()
        self.power = scalars[-2]
        self.quadratic, self.bowl, self.remainder = quadratic**2, bowl**2, remainder**2
        self.rate, self.knee = rate / dim**0.5, knee * survey.bulk
        self.deep_noise, self.nugget = deep, nugget
        shear = shear.view(dim, dim)
        self.metric = (shear - (shear.diagonal() - 1).diag()) * (stretch - stretch.mean()).exp()

    def features(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Points in the kernel's coordinates, and their squared norms."""
        u = (self.survey.local(z) - self.shift) @ self.metric
        square = u.square().sum(-1) + 1e-30
        # A quadratic in these coordinates can be the log of a normal or a Student-t density.
        squashed = torch.log1p(self.squash * square) / self.squash
        return u * (squashed / square).sqrt()[..., None], squashed

    def _combine(self, inner: Tensor, first: Tensor, second: Tensor) -> Tensor:
        square = torch.add(first + second, inner, alpha=-2).clamp(min=1e-20)
        trend = torch.addcmul(self.quadratic * (inner + 2).square(), self.bowl * first, second)
        remainder = _PROFILE.value(self.rate * square.sqrt())
        return torch.addcmul(trend, self.remainder, remainder) + _CONSTANT_VARIANCE

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        a, first = self.features(x)
        b, second = (a, first) if y is x else self.features(y)
        return self._combine(a @ b.T, first[:, None], second)

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        (a, first), (b, second) = self.features(x), self.features(y)
        return self._combine((a * b).sum(-1), first, second)

    def tiler(self, x: Tensor, y: Tensor, exact: bool = True) -> Tiler:
        return lambda rows, columns, out: out.copy_(self.matrix(x[rows], y[columns]))

    def compress(self, depth: Tensor) -> Tensor:
        return self.knee * torch.asinh(depth / self.survey.unit / self.knee)

    def noise(self, compressed: Tensor) -> Tensor:
        relative = (compressed / self.survey.bulk - _EXACT_DEPTH).clamp(min=1e-15)
        return (self.deep_noise * relative**self.power).square() + self.nugget.square()


@dataclass(frozen=True, eq=False)
class Surrogate:
    """`process` models the height: minus the compressed depth, in the survey's unit."""

    parameters: Tensor
    process: Posterior
    _model: _Model

    def nats(self, height: Tensor) -> Tensor:
        """A height as nats above the best node."""
        knee = self._model.knee
        below = knee * torch.sinh((height / knee).clamp(-200, 0))
        return self._model.survey.unit * (below + height.clamp(min=0))

    def noise(self, height: Tensor) -> Tensor:
        """The variance of the noise that a node of this height would be given."""
        return self._model.noise(-height)


def fit_surrogate(survey: Survey, earlier: Surrogate | None, tune: bool, afresh: bool) -> Surrogate:
    """Keep the earlier parameters, or `tune` them; `afresh` also tries from the default ones."""
    centre, sd, lower, upper = _table(survey.prior.dim)
    count = len(survey.nodes)
    fitted_count = min(count, _MOST_FITTED)
    chosen = torch.arange(fitted_count) * count // fitted_count
    nodes, depth = survey.nodes[chosen], survey.depth[chosen]

    def model(parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        trial = _Model(survey, parameters)
        compressed = trial.compress(depth)
        jacobian = torch.log1p((depth / survey.unit / trial.knee).square()).sum() / 2
        penalty = jacobian + ((parameters - centre) / sd).square().sum() / 2
        matrix = trial.matrix(nodes, nodes)
        noise = trial.noise(compressed) + NUGGET * matrix.diagonal()
        return matrix + noise.diag(), -compressed[:, None], penalty

    starts = [] if earlier is None else [(earlier.parameters, 10)]
    if afresh or earlier is None:
        starts.append((centre, 25))
    parameters = starts[0][0]
    if tune or afresh or earlier is None:
        likelihood = Likelihood(by_autograd(model), scale=1.0, constant_mean=False)
        fits = [
            likelihood.maximise(start.numpy(), lower.numpy(), upper.numpy(), steps, 1e-5)
            for start, steps in starts
        ]
        parameters = torch.from_numpy(max(fits, key=lambda fit: fit.score).vector)
    fitted = _Model(survey, parameters)
    compressed = fitted.compress(survey.depth)
    process = Posterior(fitted, survey.nodes, -compressed, fitted.noise(compressed), nugget=NUGGET)
    return Surrogate(parameters, process, fitted)
