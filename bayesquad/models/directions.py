"""A GP behind a link that varies along a few directions: its parameters and their posterior.

The output is f = link(h). The latent h has the kernel

    Σᵢ aᵢ(zᵢ, zᵢ′) + s² · Matérn-5/2(‖Aᵀ (t − t′)‖² + ‖D (t − t′)‖²).

Each aᵢ is a main effect, of polynomials and cosines. The columns of A are the directions, and the
diagonal D lets h vary a little off them (the factor analysis distance of Rasmussen and Williams,
section 5.1). Each tᵢ is the input zᵢ, slightly bent. One share for each input scales its part in
all three, so an idle input drops out whole.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import block_diag
from scipy.special import softmax
from torch import Tensor

from ..gp.censoring import binding
from ..gp.fitting import Terms
from ..kernels.functions import KernelFunction, Linear, Radial, Scaled
from ..kernels.orthogonal import AxisBasis
from ..kernels.profiles import Matern
from .link import Richards

DIRECTIONS = 3
"""On the generated mechanisms two predict 7% worse, and five no better."""

_PROFILE = Matern(2.5)
"""Rough enough to turn a corner. Matérn-3/2 predicts no better."""

_DEGREE = 4
_WAVES = np.arange(3.0, 15)
"""The main effects' polynomials, and the frequencies of their cosines. Slower cosines are nearly
polynomials, and the kernel's other part follows what is faster."""

_SPECTRA = block_diag(1, 1, [5, 1], _WAVES ** np.array([[-4], [-2]]))
_GROUPS = _SPECTRA / _SPECTRA.sum(1, keepdims=True)
"""The basis falls into groups with one variance each: linear, quadratic, higher, bent, kinked."""

_STEP = np.array([0.0, 1, 2, 3, 3])
_TYPICAL = np.array([0.0, -2, -4, -7, -7])
_SHARED = np.stack([1.2 * _STEP, *3 * np.eye(5)[3:]])
"""The groups' log variances are a typical spectrum, plus standard parameters times these patterns:
the decay with the degree, and each kind of roughness."""

_SHARE_SD = 2.4
_OWN_SD = 0.7
_LEVEL_SDS = np.array([2.0, 1.0])
_OFF_DIRECTIONS = -1.0
"""Prior sds: of an input's log share of the variance; of the logs of its own curvature, its entry
in D and a direction's length; and of the logs of s² and of D's level, which has the last as its
mean. They are wide, and the error on the generated mechanisms hardly depends on them."""

_SHARE_POWER = 0.75
"""An input's share in A and D is this power of its share in the main effects, so that one which
only interacts is not lost."""

_BEND_SD = 0.15
"""Of the quadratic polynomial's part in t: about that of a lognormal input with a sd of 20%."""

_DOF = 3.0
"""An input's own parameters follow Student's t, so clear evidence can make it very special."""

_FIRST_SPREAD = 0.5
"""Chains start from random directions of this share of their prior length, as 0 is a saddle."""

_LOG_RANGE = (-60, 30)
"""Keeps a wild step from variances that leave the range of float64."""

_LEAST_SQUARE = 1e-200
"""Keeps the slope of a distance finite where two nodes coincide."""

_COMMON = (Richards.SIZE, len(_SHARED), len(_LEVEL_SDS), DIRECTIONS)
"""A parameter vector has those of the link, the spectrum, the two levels and the directions'
lengths. Then it has rows with an entry for each input: the share, the curvature, D, the bend, A."""


def features_of(basis: AxisBasis, z: Tensor) -> Tensor:
    """What the latent kernel acts on: `... x d` to `... x F d`, the linear polynomials first."""
    parts = basis.polynomials(z, _DEGREE), basis.waves(z, slice(2, 2 + len(_WAVES)))
    return torch.cat([part.mT.flatten(-2) for part in parts], -1)


@dataclass(frozen=True, eq=False)
class Latent:
    """The link and the latent kernel that a parameter vector stands for.

    Attributes:
        variances: Of the main effects' groups, `5 x d`.
        size: s².
        metric: A beside D, `d x (DIRECTIONS + d)`.
        bends: `d`.
    """

    link: Richards
    variances: np.ndarray
    size: float
    metric: np.ndarray
    bends: np.ndarray

    def projection(self) -> np.ndarray:
        """From the linear and quadratic polynomials to the Matérn kernel's coordinates."""
        return np.vstack([self.metric, self.bends[:, None] * self.metric])

    def parts(self, like: Tensor) -> tuple[Linear, Tensor, KernelFunction]:
        """The main effects' kernel on `features_of`, the projection, and the kernel behind that."""
        projection = like.new_tensor(self.projection())
        main = Linear(like.new_tensor(_GROUPS.T @ self.variances).flatten())
        radial = Radial(_PROFILE, torch.ones_like(projection[0]))
        return main, projection, Scaled(radial, like.new_tensor(self.size))


class LatentFamily:
    """The likelihood's terms for `n` values from 0 to 1, at nodes with `n x F d` features.

    A value on a limit counts only while the latent function would otherwise not reach that limit.
    """

    def __init__(self, features: Tensor, unit: Tensor, sides: Tensor):
        self._features = features
        self._sides = sides
        self._unit = unit.cpu().numpy()
        self._dim = features.shape[1] // _GROUPS.shape[1]
        self._low = features[:, : 2 * self._dim].contiguous()

    def start(self, rng: np.random.Generator) -> np.ndarray:
        directions = _FIRST_SPREAD * rng.standard_normal(DIRECTIONS * self._dim)
        return np.r_[np.zeros(sum(_COMMON) + 4 * self._dim), directions]

    def _split(self, vector: np.ndarray) -> list[np.ndarray]:
        ends = np.cumsum(_COMMON).tolist()
        common = [vector[end - size : end] for end, size in zip(ends, _COMMON, strict=True)]
        own = vector[ends[-1] :].reshape(-1, self._dim)
        return [*common, *own[:4], own[4:].T]

    def _scales(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each input's share in the main effects and in the metric, and the prior sds of A."""
        lengths, importance = self._split(vector)[3:5]
        shares, weights = softmax(np.outer([1, _SHARE_POWER], _SHARE_SD * importance), 1)
        return shares, weights, np.outer(weights**0.5, _bounded_exp(_OWN_SD * lengths))

    def latent(self, vector: np.ndarray) -> Latent:
        link, spectrum, levels, _, _, curvature, off, bends, directions = self._split(vector)
        shares, weights, sds = self._scales(vector)
        logs = (_TYPICAL + spectrum @ _SHARED)[:, None] + np.outer(_STEP, _OWN_SD * curvature)
        size, level = _LEVEL_SDS * levels
        diagonal = weights**0.5 * _bounded_exp(_OFF_DIRECTIONS + level + _OWN_SD * off)
        return Latent(
            Richards.of(link),
            shares * _bounded_exp(logs),
            float(_bounded_exp(size)),
            np.hstack([directions * sds, np.diag(diagonal)]),
            _BEND_SD * bends,
        )

    def terms(self, vector: np.ndarray) -> Terms:
        latent = self.latent(vector)
        features = self._features
        scaled, by_link = latent.link.scaled_inverse(self._unit, (self._sides == 0).cpu().numpy())
        values = features.new_tensor(scaled)
        u = self._low @ features.new_tensor(latent.projection())
        u -= u.mean(0)
        norms = u.square().sum(1)
        square = torch.addmm(norms + norms[:, None], u, u.T, alpha=-2).fill_diagonal_(0)
        t = square.clamp_(min=_LEAST_SQUARE).sqrt()
        turned = latent.size * _PROFILE.value(t)
        variances = features.new_tensor(_GROUPS.T @ latent.variances).flatten()
        matrix = torch.addmm(turned, features * variances, features.T)
        kept = binding(matrix, values, self._sides)
        common, own = np.split(vector, [sum(_COMMON)])
        penalty = (common @ common + (_DOF + 1) * np.log1p(own**2 / _DOF).sum()) / 2

        def backward(by_matrix: Tensor, by_values: Tensor) -> np.ndarray:
            if not kept.all():
                by_matrix = torch.zeros_like(matrix).masked_scatter_(kept.outer(kept), by_matrix)
            by_feature = ((by_matrix @ features) * features).sum(0).view(-1, self._dim)
            by_logs = _GROUPS @ by_feature.cpu().numpy() * latent.variances
            by_turned = by_matrix * turned
            pull = by_turned * _PROFILE.log_slope(t) / square
            by_u = 2 * (pull @ u - pull.sum(1, keepdim=True) * u)
            by_linear, by_quadratic = (self._low.T @ by_u).view(2, self._dim, -1).cpu().numpy()
            by_metric = by_linear + latent.bends[:, None] * by_quadratic
            by_log_metric = by_metric * latent.metric
            by_off = by_log_metric[:, DIRECTIONS:].diagonal()
            shares, weights, sds = self._scales(vector)
            by_shares = by_logs.sum(0)
            by_weights = by_log_metric.sum(1) / 2
            by_importance = by_shares - shares * by_shares.sum()
            by_importance += _SHARE_POWER * (by_weights - weights * by_weights.sum())
            slopes = [
                by_link[:, kept.cpu().numpy()] @ by_values[:, 0].cpu().numpy(),
                _SHARED @ by_logs.sum(1),
                _LEVEL_SDS * [by_turned.sum().item(), by_off.sum()],
                _OWN_SD * by_log_metric[:, :DIRECTIONS].sum(0),
                _SHARE_SD * by_importance,
                _OWN_SD * _STEP @ by_logs,
                _OWN_SD * by_off,
                _BEND_SD * (by_quadratic * latent.metric).sum(1),
                (by_metric[:, :DIRECTIONS] * sds).T.ravel(),
            ]
            return np.concatenate(slopes) + np.r_[common, (_DOF + 1) * own / (_DOF + own**2)]

        seen = matrix if kept.all() else matrix[kept][:, kept]
        return Terms(seen, values[kept, None], float(penalty), backward)


def _bounded_exp(logs: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(logs, *_LOG_RANGE))
