"""The main figures of a finished run, in one table."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from ..functionals.base import kind_of
from ..results.doubts import Doubt, DoubtKind, Result, account_of
from ..results.estimate import Estimate, output_labels, runs_in_words
from ..results.printing import FINEST_PERCENT, rounded
from ..results.quantity import Quantity
from ..support.inference_mode import outside_inference_mode
from .distribution import quantiles
from .moments import spread
from .outputs import Outputs
from .sensitivity import SobolIndices, as_indices, indices, obstacle

PERCENTILES = (5, 50, 95)
"""The middle, and the ends of the central 90%."""

Row = tuple[str, str, str]
"""What a figure is, its estimate and its interval. A heading has only the first."""

_HEADER = ("", "estimate", "how well it is known (95% interval)")
_LEGEND = (
    "Each interval is the doubt that is left after {count}, and more would narrow it. The standard "
    "deviation and the percentiles are the output's own scatter, which more would not change."
)


def _flat(quantity: Estimate | Quantity, outputs: int) -> np.ndarray:
    """The mean and the interval's ends, `outputs x k x 3`."""
    parts = [
        torch.as_tensor(part).numpy(force=True) for part in (quantity.mean, *quantity.interval())
    ]
    return np.stack(parts).reshape(3, -1, outputs).T


def _figure(label: str, figures: np.ndarray) -> Row:
    mean, low, high = rounded(*figures)
    return f"  {label}", mean, f"{low} to {high}"


def _share(label: str, figures: np.ndarray) -> Row:
    centre, lower, upper = 100 * figures
    mean, low, high = rounded(centre, lower, upper, FINEST_PERCENT)
    return f"  {label}", f"{mean}%", f"{low}% to {high}%"


@dataclass(frozen=True, eq=False, repr=False)
class Summary(Result):
    """The main figures of a run. It prints as a table, in a terminal or a notebook.

    Attributes:
        estimate: The run's result, which holds the mean.
        standard_deviation: Of the output.
        percentiles: The 5th, the 50th and the 95th.
        indices: The Sobol indices, or None if the inputs are not independent.
        doubts, message: Whatever casts doubt on the figures, and why any are missing.
    """

    estimate: Estimate
    standard_deviation: Quantity
    percentiles: Quantity
    indices: SobolIndices | None

    def rows(self) -> Iterator[Row]:
        """The table as text: what each figure is, its estimate and its 95% interval.

        The last two are empty in a heading.
        """
        labels = output_labels(self.estimate)
        mean, sd, percentiles = (
            _flat(part, len(labels))
            for part in (self.estimate, self.standard_deviation, self.percentiles)
        )
        if self.indices is not None:
            first, total = (
                _flat(part, len(labels)) for part in (self.indices.first, self.indices.total)
            )
        for output, label in enumerate(labels):
            yield f"Where {label} lies on average", "", ""
            yield _figure("mean", mean[output, 0])
            yield f"How much {label} varies with the inputs", "", ""
            yield _figure("standard deviation", sd[output, 0])
            for percent, figures in zip(PERCENTILES, percentiles[output], strict=True):
                yield _figure("median" if percent == 50 else f"{percent}th percentile", figures)
            if self.indices is None:
                continue
            order = np.argsort(-total[output, :, 0], kind="stable")
            for how, shares in [
                ("in all (total Sobol index)", total),
                ("by itself (first-order Sobol index)", first),
            ]:
                yield f"Share of the variance of {label} due to each input, {how}", "", ""
                for axis in order:
                    yield _share(self.indices.names[axis], shares[output, axis])

    def _notes(self) -> list[str]:
        return [_LEGEND.format(count=runs_in_words(self.estimate)), *filter(None, [self.message])]

    def __repr__(self) -> str:
        # A line break in a name would break the table.
        rows = [
            ("".join(c if c.isprintable() else " " for c in a), b, c) for a, b, c in self.rows()
        ]
        left, middle = (max(len(row[i]) for row in [_HEADER, *rows] if row[1]) for i in (0, 1))
        lines = [f"{a:<{left}}  {b:>{middle}}   {c}".rstrip() for a, b, c in [_HEADER, *rows]]
        return "\n".join([*lines, "", *(textwrap.fill(note, 80) for note in self._notes())])

    def _repr_html_(self) -> str:
        def line(row: Row, tag: str) -> str:
            if not row[1]:
                return (
                    f'<tr><th colspan="3" style="text-align: left">{html.escape(row[0])}</th></tr>'
                )
            return (
                f"<tr>{''.join(f'<{tag}>{html.escape(cell.strip())}</{tag}>' for cell in row)}</tr>"
            )

        body = "".join([line(_HEADER, "th"), *(line(row, "td") for row in self.rows())])
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        return f"<table>{body}</table>{notes}"


@outside_inference_mode
def summary(result: Estimate, *, with_noise: bool = False) -> Summary:
    """The mean, spread, percentiles and Sobol indices of each output of a finished run.

    Args:
        result: From `integrate`, `estimate`, `Study.estimate` or `integrate_model`.
        with_noise: Include the noise of a run with `noise`, to describe single noisy calls.

    Returns:
        The figures, which print as one table. If the inputs are not independent it has no indices,
        and says why.

    Raises:
        InputError: If the run's functional is not a probability measure.
    """
    outputs = Outputs(result, "summary", with_noise)
    reason = obstacle(outputs)
    p = (
        torch.tensor(PERCENTILES, dtype=torch.float64, device=kind_of(outputs.functional).device)
        / 100
    )
    sd, percentiles, *shares = outputs.each(
        partial(spread, power=0.5), partial(quantiles, p=p), *([] if reason else [indices])
    )
    deviation = outputs.quantity(sd, 0.0, math.inf)
    return Summary(
        result,
        deviation,
        outputs.quantity(percentiles, -math.inf, math.inf, ranks=True),
        None if reason else as_indices(outputs, *shares),
        _account=account_of(deviation).doubting(
            [Doubt(DoubtKind.NO_SENSITIVITY, reason)] if reason else []
        ),
    )
