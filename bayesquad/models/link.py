"""A monotone link between a latent function and an output with a floor, a ceiling or both."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from torch import Tensor
from torch.nn.functional import logsigmoid

_GAP_MEAN = 1.5
_GAP_SD = 2.0
"""The prior of the log of a limit's distance from the values, in units of their range. The link is
then nearly straight unless the values say otherwise, and a hard limit is three sds away."""

_POWER_SD = 1.4
"""That of the log of the power, which lets one end saturate several times as fast as the other."""

_LOG_RANGE = 9.0
"""Bounds these logs. A limit so far away has no effect, and a farther one would cost digits."""


_TIES = 3
"""So many equal values at an end of the range are a limit that f reaches, and no coincidence."""


def censored_sides(unit: Tensor) -> Tensor:
    """For values from 0 to 1: −1 where they sit on a floor, 1 on a ceiling, and otherwise 0."""
    low, high = (ties * (ties.sum() >= _TIES) for ties in (unit == 0, unit == 1))
    return high.to(unit) - low.to(unit)


@dataclass(frozen=True)
class Richards:
    """Richards' curve, y = −floor + (floor + 1 + ceiling) · σ(h)^(1 / power), with the logistic σ.

    The values y that were seen run from 0 to 1. The limits lie `floor` below and `ceiling` above
    them. With one limit far away it is an exponential, and with both a straight line.
    """

    floor: float
    ceiling: float
    power: float

    SIZE = 3
    """The number of its parameters."""

    @staticmethod
    def of(vector: np.ndarray) -> Richards:
        """From standard parameters."""
        logs = vector * [_GAP_SD, _GAP_SD, _POWER_SD] + [_GAP_MEAN, _GAP_MEAN, 0]
        return Richards(*np.exp(logs.clip(-_LOG_RANGE, _LOG_RANGE)).tolist())

    @property
    def _span(self) -> float:
        return self.floor + 1 + self.ceiling

    def __call__(self, latent: Tensor) -> Tensor:
        return self._span * (logsigmoid(latent) / self.power).exp() - self.floor

    def _logs(self, y: np.ndarray) -> np.ndarray:
        """log σ(h)."""
        return self.power * np.log1p((y - 1 - self.ceiling) / self._span)

    def inverse(self, y: np.ndarray) -> np.ndarray:
        logs = self._logs(y)
        return logs - np.log(-np.expm1(logs))

    def scaled_inverse(self, y: np.ndarray, exact: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`inverse` of `n` values, scaled to a Jacobian of 1, and its `SIZE x n` derivatives.

        These are in the standard parameters. Only the `exact` values have a density, and so a
        part in the Jacobian.
        """
        logs = self._logs(y)
        rest = -np.expm1(logs)
        height = y + self.floor
        by_logs = np.stack(
            [
                self.power * self.floor * (1 / height - 1 / self._span),
                np.full_like(y, -self.power * self.ceiling / self._span),
                logs,
            ]
        )
        # The inverse has the slope power / (height · rest).
        mean = (exact / exact.sum()) if exact.any() else np.full_like(y, 1 / len(y))
        by_log_slope = by_logs * (1 - rest) / rest @ mean + [-self.floor / height @ mean, 0, 1]
        size = np.exp(np.log(height * rest) @ mean) / self.power
        latent = logs - np.log(rest)
        slopes = size * (by_logs / rest - np.outer(by_log_slope, latent))
        return size * latent, slopes * np.array([[_GAP_SD], [_GAP_SD], [_POWER_SD]])
