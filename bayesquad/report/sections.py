"""The section of the page for one output, with its pictures."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .. import plots
from ..plots.canvas import short
from ..plots.outputs import leave_one_out
from ..results.estimate import Estimate, surrogates_of
from ..support.errors import InputError
from .findings import Findings, Share
from .outputs import Output, RealOutputs
from .pictures import HEIGHT, picture
from .tables import PageTable, Stated, number

_MOST_BARS = 20
_POOR = 0.5
"""A model whose left-out predictions miss by this share of the values' scatter draws a doubt."""


class Check(NamedTuple):
    """How well left-out runs were predicted.

    Attributes:
        runs, held: The runs, and those that lay within their prediction's interval.
        miss: The root mean square of the errors.
        share: That as a part of the standard deviation of the values.
        noisy: Whether the model allows for noise in the values.
    """

    runs: int
    held: int
    miss: str
    share: float
    noisy: bool

    @property
    def poor(self) -> bool:
        return self.share > _POOR


@dataclass
class OutputSection:
    """Attributes are empty where the result has no such figure. `pictures` go by their plot."""

    name: str
    mean: Stated
    constant: bool
    scatter: dict[str, Stated]
    shares: list[Share]
    check: Check | None = None
    pictures: dict[str, str] = field(default_factory=dict)

    @property
    def share_table(self) -> PageTable:
        rows = [(share.name, share.total, share.first) for share in self.shares]
        return PageTable(["input", "in all (95% interval)", "by itself (95% interval)"], rows)


def _check(estimate: Estimate) -> Check | None:
    try:
        left = leave_one_out(estimate)
    except InputError:  # too few runs
        return None
    unit = np.abs(left.values).max() or 1.0  # squares of tiny values would be 0
    miss = np.sqrt(np.mean(((left.values - left.predicted) / unit) ** 2))
    if not (scatter := np.std(left.values / unit)):
        return None
    held = int((~left.missed).sum())
    noisy = surrogates_of(estimate)[0].noise > 0
    return Check(len(left.values), held, number(unit * miss, 2), miss / scatter, noisy)


def section(outputs: RealOutputs, output: Output, findings: Findings) -> OutputSection:
    estimate = outputs.alone(output)
    constant = outputs.constant(output)
    scatter = findings.scatter.get(output, {})
    shares = findings.shares.get(output, [])
    made = OutputSection(output.name, outputs.mean(output), constant, scatter, shares)
    if constant or not outputs.bounded(output):
        return made
    pictures = {}
    noun = "mean" if outputs.random else "integral"
    if scatter:
        with picture() as pictures["distribution"]:
            plots.distribution(estimate, ax=pictures["distribution"].ax)
    if findings.indices is not None and len(shares) > 1:
        height = max(HEIGHT, 1.2 + 0.25 * min(len(shares), _MOST_BARS))
        with picture(height) as pictures["indices"]:
            place = list(findings.shares).index(output)
            ax = plots.indices(findings.indices, output=place, ax=pictures["indices"].ax)
            ax.set_xlabel("share of the variance")
    if shares:
        with picture() as pictures["main_effects"]:
            alone = shares[0].name if len(shares) == 1 else None
            plots.main_effects(estimate, alone, ax=pictures["main_effects"].ax)
    if len(estimate.history) > 1:
        with picture() as pictures["history"]:
            ax = plots.history(estimate, labels=["estimate"], ax=pictures["history"].ax)
            ax.ticklabel_format(axis="y", useOffset=False)  # "1e-6+2.65" needs explaining
            ax.set(
                xlabel="runs at all levels" if outputs.levels else "runs",
                ylabel=f"{noun} of {short(output.name)}",
            )
    made.check = _check(estimate)
    if made.check:
        with picture() as pictures["left_out"]:
            ax = plots.left_out(estimate, ax=pictures["left_out"].ax)
            ax.set_ylabel("predicted from the other runs")
    made.pictures = {name: drawn.source for name, drawn in pictures.items()}
    return made


def array_picture(outputs: RealOutputs, name: str) -> str:
    """The estimates of all the entries of an array."""
    with picture() as drawn:
        ax = plots.band(outputs.together(outputs.arrays[name]), ax=drawn.ax)
        ax.set(xlabel="entry, counted from 0", ylabel=short(name))
    return drawn.source
