"""Where the cost went, for a simulator with several levels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from matplotlib.ticker import PercentFormatter

from ..plots.canvas import legend
from ..results.estimate import Level
from .outputs import Output, RealOutputs
from .pictures import picture
from .tables import PageTable, as_numpy, number


@dataclass(frozen=True)
class Costs:
    """The section on the levels.

    Attributes:
        spending: Each level's runs and their cost.
        doubt: Each level's share of the doubt that is left, for some outputs.
        total: The cost of all runs. It is None if they came without costs.
        equivalent: How many runs of the finest level that would have paid for.
    """

    spending: PageTable
    doubt: PageTable
    picture: str
    total: float | None
    equivalent: int | None


def _percent(share: float) -> str:
    return f"{100 * share:.0f}%" if share == 0 or share >= 0.005 else "under 1%"


def _doubt(level: Level, output: Output) -> str:
    factor, share = (as_numpy(part).ravel()[output.place] for part in (level.factor, level.share))
    return _percent(share) if factor else "not used"


def _bars(names: list[str], amounts: dict[str, np.ndarray]) -> str:
    rows = np.arange(len(names))
    height = 0.76 / len(amounts)
    with picture(1.3 + 0.45 * len(names)) as drawn:
        for place, (label, amount) in enumerate(amounts.items()):
            shift = (place - (len(amounts) - 1) / 2) * height
            shares = amount / amount.sum()
            opacity = 0.9 if label == "cost" else 0.4
            drawn.ax.barh(rows + shift, shares, height, color="C0", alpha=opacity, label=label)
        drawn.ax.set_yticks(rows, names)
        drawn.ax.set(ylim=(len(names) - 0.5, -0.5), xlim=(0, 1), xlabel="share of the whole")
        drawn.ax.xaxis.set_major_formatter(PercentFormatter(1.0))
        legend(drawn.ax, ncols=2, loc="lower right", bbox_to_anchor=(1.0, 1.0))
    return drawn.source


def costs(outputs: RealOutputs, detailed: list[Output]) -> Costs | None:
    """None unless the result has several levels."""
    if len(levels := outputs.levels) < 2:
        return None
    names = [f"level {index}" for index in range(len(levels))]
    names[-1] += " (finest)"
    amounts = {"runs": np.array([level.calls for level in levels])}
    columns = {
        "level": [name.removeprefix("level ") for name in names],
        "runs": [f"{level.calls:,}" for level in levels],
    }
    if any(level.failures for level in levels):
        columns["failed"] = [f"{level.failures:,}" for level in levels]
    total = equivalent = None
    if levels[-1].cost is not None:
        amounts["cost"] = spent = np.array([level.cost for level in levels])
        total = float(spent.sum())
        equivalent = int(total / spent[-1] * levels[-1].calls + 1e-9)
        columns["cost"] = [number(cost) for cost in spent]
        columns["share of cost"] = [_percent(cost / total) for cost in spent]
    doubt = [[output.name, *(_doubt(level, output) for level in levels)] for output in detailed]
    return Costs(
        PageTable(list(columns), list(zip(*columns.values(), strict=True))),
        PageTable(["output", *names], doubt),
        _bars(names, amounts),
        total,
        equivalent,
    )
