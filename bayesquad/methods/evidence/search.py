"""The sequential loop of the evidence."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...functionals.atoms import child_seed, sobol
from ...functionals.base import Functional, kind_of
from ...models.failed_region import FailedRegion
from ...running.ledger import AskTell
from ...support.arrays import CPU, Array, distinct_rows, to_tensor
from ...support.errors import InputError
from .acquisition import PICKS_PER_POOL, Acquisition
from .evaluations import Evaluations, possible
from .model import Model
from .prior import StandardPrior

_GROWTH = 0.05
_SETTLED_GROWTH = 0.2
"""The model is refitted when the nodes have grown by this share, or that once it has settled."""


class Search(AskTell):
    """Evaluates the user's points, then Sobol points of the prior, and then follows the posterior.

    The models are refitted at a series of sizes, each from the last. So they depend only on the
    evaluations and their order, and a resumed run rebuilds them as they were.

    Args:
        noise: The variance of the log-likelihood's noise, or None to fit it.
    """

    def __init__(
        self, prior: Functional, seed: int, noise: float | None = 0.0, start: Array | None = None
    ):
        self.prior = StandardPrior(prior)
        self._functional = prior
        super().__init__(prior.dim, kind_of(prior), prior.names)
        self._seed = seed
        self._noise = noise
        self._start = self._x if start is None else self._as_start(start)
        self._due = self._opening = 3 * self.prior.dim + 5
        self._model: Model | None = None
        self._acquisition: Acquisition | None = None

    def _as_start(self, start: Array) -> Tensor:
        points = self._as_points(start, "start")[0]
        if len(points) and not (inside := self.prior.reaches(points)).all():
            raise InputError(
                f"start has a point where the prior has no mass: {points[~inside][0].tolist()}. "
                "Check the order of the parameters and the values of constants, or widen the prior."
            )
        return points[distinct_rows(points)[0]] if len(points) else points

    def _as_values(self, y: Array, name: str) -> Tensor:
        values = to_tensor(y, name, self._like.device).detach()
        if not (values < math.inf).all():
            raise InputError(
                f"{name} is {'NaN' if values.isnan().any() else '+inf'}, but a log-likelihood "
                "must be a finite number, or -inf where the likelihood is zero."
            )
        return values

    def _check_shape(self, shape: torch.Size) -> None:
        if shape.numel() != 1:
            raise InputError(
                f"log_likelihood must return one number per point, but its value has shape "
                f"{tuple(shape)}. Sum the terms of the observations."
            )

    @property
    def flat_values(self) -> Tensor:
        """The log-likelihoods on the CPU, `n`."""
        return self._y.reshape(-1).to(CPU)

    def _evaluations(self, count: int | None = None) -> tuple[Tensor, Tensor]:
        """The first `count` points in standard coordinates, and their values."""
        return self.prior.standard(self._x[:count]), self.flat_values[:count]

    def _fit(self, count: int, final: bool = False) -> Model | None:
        """The model of the first `count` evaluations, or None if there is nothing to model yet."""
        points, values = self._evaluations(count)
        if count < self._opening or values.min() == values.max():
            return None
        if possible(values).sum() < self.prior.dim + 3:
            return None
        earlier = self._model
        noise = float(earlier.surrogate.fitted.variance) if earlier else self._noise or 0.0
        data = Evaluations(self.prior, points, values, noise)
        return Model(data, self._noise, earlier, self._seed, final)

    def model(self) -> Model | None:
        """The model as of the last refit that was due."""
        while self._due <= len(self):
            if (model := self._fit(self._due)) is not None:
                self._model = model
                self._acquisition = None
            growth = _SETTLED_GROWTH if model and model.settled else _GROWTH
            climbing = model is None or model.data.temperature > 1
            self._due += max(2 if climbing else 3, int(growth * self._due))
        return self._model

    def final_model(self) -> Model | None:
        """The model of all the evaluations. This does not change the search."""
        self.model()
        return self._fit(len(self), final=True)

    def failed_region(self) -> FailedRegion | None:
        if not len(self._failed) or not len(self):
            return None
        return FailedRegion(self._functional, self._x, self._failed)

    def _record_failure(self, point: Tensor, cause: str) -> None:
        super()._record_failure(point, cause)
        self._acquisition = None

    def _admissible(self, z: Tensor) -> Tensor:
        if (region := self.failed_region()) is None:
            return torch.ones(len(z), dtype=torch.bool)
        x = self.prior.original(z)
        admissible = region.admissible(x)
        return (admissible if admissible.any() else region.is_new(x)).to(CPU)

    def _blind(self, turn: int) -> Tensor:
        """A Sobol point, or one near a rare point at which the likelihood is positive."""
        point = self.prior.sample(turn + 1, self._seed)[turn]
        if turn < self._opening or turn % 4 == 0 or not len(self):
            return point
        points, values = self._evaluations()
        good = possible(values)
        if good.all() or not good.any():
            return point
        centre = points[good][turn % int(good.sum())]
        others = points[~good]
        reach = ((others - centre) / self.prior.spread).norm(dim=1).min() / self.prior.dim**0.5
        steps = 2 * sobol(64, self.prior.dim, child_seed(self._seed, turn), CPU) - 1
        near = centre + reach * self.prior.spread * steps
        return torch.cat([near[self.prior.contains(near)], point[None]])[0]

    def _propose(self, q: int, insist: bool) -> Tensor:
        made = torch.cat([self._x, self._failed, self._pending])
        first = distinct_rows(torch.cat([made, self._start]))[0] if len(self._start) else None
        picked = (
            self._x[:0] if first is None else self._start[first[first >= len(made)] - len(made)][:q]
        )
        model = self.model() if len(picked) < q else None
        while len(picked) < q:
            if model is None:
                point = self._blind(len(made) + len(picked))
            else:
                taken = torch.cat([self._x[len(model.data.points) :], self._pending, picked])
                if self._acquisition is None or len(taken) % PICKS_PER_POOL == 0:
                    taken = self.prior.standard(taken)
                    self._acquisition = Acquisition(model, taken, self._admissible)
                point = self._acquisition.pick()
            picked = torch.cat([picked, self.prior.original(point[None])])
        return picked
