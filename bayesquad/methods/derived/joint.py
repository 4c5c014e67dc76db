"""The joint posterior of all the outputs of a finished run.

Each output has its own GP, which says nothing of how their errors go together. The leave-one-out
residuals do: divided by their sds, those of one run are a draw of the errors of all outputs at
once. The errors at x are given the covariance of these draws, times each GP's variance at x. For
outputs that share a kernel this is the separable model of Conti and O'Hagan (2010).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ...gp.paths import Paths
from ...gp.posterior import Posterior
from ...results.estimate import Estimate, columns_by_kernel, surrogates_of
from ...sampling.subsets import shuffled
from ...support.arrays import binary_unit, row_places
from ...support.errors import InputError
from ...support.limits import TINY

_DIRECTIONS = 16
"""A path has so many independent fields. Further directions of the errors share them."""

_INDUCING_POINTS = 128
"""A path is exactly joint at so many points, which carry most of the error of a mean."""

_LARGEST_SCORE = 5.0
"""A standard normal number passes this less than once in a million."""


@dataclass(frozen=True, eq=False)
class Prediction:
    """Of `m` outputs at `N` points.

    Attributes:
        mean: `N x m`.
        sds: The posterior sd of each of the `G` GPs with the scale 1, `N x G`.
    """

    mean: Tensor
    sds: Tensor


def _signs(rows: int, columns: int, like: Tensor) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return (2 * torch.randint(2, (rows, columns), generator=generator) - 1).to(like)


class JointPosterior:
    """For the `m` real outputs of `result`, which were seen at the `n x d` points `nodes`.

    Attributes:
        held_out: The prediction at each node from the others.
        units: Each output's own, in which its GP has the scale 1.
        noisy: Whether the values have noise.
    """

    def __init__(self, result: Estimate, nodes: Tensor):
        self._result = result  # unlike its surrogates, it can be pickled
        parts = surrogates_of(result)
        self.noisy = any(part.noise for part in parts)
        self.units = nodes.new_tensor([part.unit for part in parts])
        self._columns = sorted(columns_by_kernel(result), key=len, reverse=True)
        self._gps = [self._gp_of(columns) for columns in self._columns]
        self._order = torch.tensor([c for columns in self._columns for c in columns]).argsort()
        sizes = torch.tensor([len(columns) for columns in self._columns])
        self._group = torch.repeat_interleave(sizes)[self._order]
        self._rows = [row_places(nodes, gp.nodes) for gp in self._gps]

        guesses, scores, sds = [], [], []
        for gp, _, rows in self.groups():
            if (rows < 0).any():
                raise InputError(
                    "The model's outputs were not all seen at the same points, so nothing shows "
                    "how they move together. Fit them to the runs that they have in common."
                )
            residuals, sd = gp.leave_one_out()
            guesses.append((gp.values - residuals)[rows])
            own = residuals / sd[:, None]
            # Small residuals do not lessen the model's own doubt, as that from a cheaper level.
            scores.append((own / own.square().mean(0).sqrt().clamp(TINY, 1))[rows])
            sds.append(sd[rows])
        self.held_out = self._prediction(nodes, guesses, sds)
        self._directions = self._principal(self._joined(scores))

    def groups(self) -> Iterator[tuple[Posterior, list[int], Tensor]]:
        """Each GP, the outputs that share it, and the place of each run among its nodes."""
        return zip(self._gps, self._columns, self._rows, strict=True)

    def _gp_of(self, columns: list[int]) -> Posterior:
        parts = surrogates_of(self._result)
        values = [parts[column].posterior.values for column in columns]
        return parts[columns[0]].posterior.given(torch.stack(values, 1))

    def _joined(self, blocks: list[Tensor]) -> Tensor:
        """Values of each GP as those of the outputs, less their offsets."""
        whole = blocks[0] if len(blocks) == 1 else torch.cat(blocks, 1)[:, self._order]
        return whole * self.units

    def _prediction(self, x: Tensor, means: list[Tensor], sds: list[Tensor]) -> Prediction:
        offsets = torch.stack([part.offset(x) for part in surrogates_of(self._result)])
        return Prediction(self._joined(means).add_(offsets.T), torch.stack(sds, 1))

    @staticmethod
    def _principal(scores: Tensor) -> Tensor:
        """`r x m` rows whose outer products sum to about the mean of those of `n x m` scores."""
        left = torch.linalg.svd(scores / binary_unit(scores), full_matrices=False).U
        rows = left.T @ scores / len(scores) ** 0.5
        # Adding a minor direction to a major one keeps the total variance.
        folded = rows.new_zeros(min(len(rows), _DIRECTIONS), rows.shape[1])
        places = torch.arange(len(rows), device=rows.device) % len(folded)
        return folded.index_add_(0, places, rows)

    def predict(self, x: Tensor) -> Prediction:
        means, variances = zip(*(gp.predict(x) for gp in self._gps), strict=True)
        return self._prediction(x, list(means), [variance.sqrt() for variance in variances])

    def sds(self, prediction: Prediction) -> Tensor:
        """That of each output's GP with the scale 1, `N x m`."""
        return prediction.sds[:, self._group]

    def fixed_scores(self, pairs: int) -> Tensor:
        """`pairs x 1 x r` scores for `draws` that are the same everywhere, and so smooth in x."""
        return _signs(pairs, len(self._directions), self.units)[:, None]

    def path_scores(self, x: Tensor, seed: int) -> Tensor:
        """`1 x N x r` scores for `draws` that vary over the `N` points as a GP's errors do."""
        gp = self._gps[0]
        rank = len(self._directions)
        fields = Paths(gp, x[shuffled(x)[:_INDUCING_POINTS]], 2 * _DIRECTIONS, seed)(x)
        # Where that GP has no doubt left its paths are rounding, whose size must not matter.
        sd = gp.predict(x)[1].sqrt().maximum(fields.abs().amax(0) / _LARGEST_SCORE)
        return (fields[:rank] / sd.clamp(min=TINY)).T[None]

    def draws(self, prediction: Prediction, scores: Tensor) -> Iterator[Tensor]:
        """For each of the scores, `N x m` values of the outputs and then their mirror image."""
        sds = self.sds(prediction)
        for score in scores:
            error = sds * (score @ self._directions)
            yield prediction.mean + error
            yield prediction.mean - error
