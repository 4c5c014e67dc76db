"""An estimate as a table for people, or as JSON for scripts, and the files that go with it."""

from __future__ import annotations

import json
import math
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import asdict
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

from ..results.printing import rounded
from ..tables.names import column_labels
from ..tables.table import listed
from .description import Description
from .monte_carlo import monte_carlo_error
from .questions import Answer, answer, figures_of

if TYPE_CHECKING:
    from ..results.estimate import Estimate

JSON_VERSION = 1
"""It stays while keys are only added."""

_CAUTIOUS = 1.5
"""An interval that is this many times as wide as its standard error implies draws `_QUOTE`."""

_QUOTE = "Quote the interval: unlike the standard error, it allows for a wrong model of the output."
_OF_DRAWS = (
    "The interval is for the mean over these draws. That mean differs from the one under their "
    "law by the Monte Carlo error, a standard error that allows for autocorrelation, and that "
    "only more draws reduce."
)


def _cells(name: str, mean: float, std: float, low: float, high: float) -> list[str]:
    centre, *ends = rounded(mean, low, high)
    return [name, centre, f"{std:.2g}", f"[{', '.join(ends)}]"]


def _as_text(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _tables(
    means: dict[str, list[float]], errors: dict[str, float], answers: list[Answer], level: float
) -> Iterator[str]:
    interval = f"{100 * level:g}% interval"
    rows = [["output", "mean", "std. error of the mean", f"{interval} of the mean"]]
    rows += [_cells(name, *row) for name, row in means.items()]
    if errors:
        column = ["Monte Carlo error of the draws", *(f"{e:.2g}" for e in errors.values())]
        rows = [[*row, cell] for row, cell in zip(rows, column, strict=True)]
    yield _as_text(rows)
    if answers:
        rows = [["question", "estimate", "its std. error", f"its {interval}"]]
        rows += [_cells(answer.words, *answer.figures) for answer in answers]
        yield f"\n{_as_text(rows)}\n"


def _is_cautious(figures: list[float], level: float) -> bool:
    mean, std, _, high = figures
    return high - mean > _CAUTIOUS * std * -NormalDist().inv_cdf((1 - level) / 2)


def _spending(levels: list[dict[str, Any]]) -> Iterator[str]:
    for index, level in enumerate(levels):
        yield f"Level {index}: {level['runs']} runs, at a cost of {level['cost']:.10g}."


def _write_page(result: Estimate, name: str, job: Description, errors: dict[str, float]) -> None:
    from .. import write_report

    asked = {output: job.questions.thresholds_of(output) for output in result.outputs or ()}
    thresholds = {output: limits for output, limits in asked.items() if limits}
    given = {"title": job.title, "thresholds": thresholds, "quantiles": job.questions.quantiles}
    settings: dict[str, Any] = {key: value for key, value in given.items() if value}
    each = listed([f"{error:.2g} for {output}" for output, error in errors.items()])
    notes = [f"The draws have a Monte Carlo error of {each}. {_OF_DRAWS}"] * bool(errors)
    write_report(result, name, notes=notes, **settings)


def _as_json(figures: list[float]) -> dict[str, float | None]:
    pairs = zip(("mean", "std", "low", "high"), figures, strict=True)
    return {key: value if math.isfinite(value) else None for key, value in pairs}


def _answers_as_json(answers: list[Answer]) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for output, question, about, _, figures in answers:
        own = record.setdefault(output, {})
        if about:
            own.setdefault(question, []).append(about | _as_json(figures))
        else:
            own[question] = _as_json(figures)
    return record


def report(result: Estimate, job: Description, options: Namespace, pending: int = 0) -> None:
    """Print a result whose outputs have names, and write the files that `options` ask for."""
    from ..results.doubts import account_of
    from ..results.estimate import in_words_of, shapes_of

    inputs = job.inputs
    result = in_words_of(result, job.interface)
    labels = column_labels(shapes_of(result))
    means = dict(zip(labels, figures_of(result, options.level).tolist(), strict=True))
    sampling = monte_carlo_error(result, inputs)
    errors = {} if sampling is None else dict(zip(labels, sampling.tolist(), strict=True))
    answers, doubts = answer(result, job.questions, options.level, inputs.constants)
    account = account_of(result).doubting(doubts).in_words_of(job.interface)
    message = account.message
    levels = [{"runs": len(level.rows), "cost": level.cost} for level in result.levels]
    if options.json:
        record = {
            "version": JSON_VERSION,
            "inputs": inputs.names,
            "outputs": {name: _as_json(row) for name, row in means.items()},
            "level": options.level,
            "runs": len(result.nodes),
            "pending": pending,
            "failed": len(result.failed),
            "converged": bool(result.converged),
            "message": message,
            "doubts": [asdict(doubt) for doubt in account.doubts],
        }
        more = {
            "monte_carlo_error": errors,
            "questions": _answers_as_json(answers),
            "levels": levels,
        }
        text = json.dumps(record | {key: part for key, part in more.items() if part}, indent=2)
    else:
        lines = [*_tables(means, errors, answers, options.level), message, *_spending(levels)]
        cautious = any(_is_cautious(row, options.level) for row in means.values())
        text = "\n".join(lines + [_QUOTE] * cautious + [_OF_DRAWS] * bool(errors))
    try:
        print(text, flush=True)  # first, whatever becomes of the files
    finally:  # a reader such as `head` may have closed the pipe
        if options.plot:
            from .picture import draw

            draw(result, labels, options.level, options.plot)
        if options.report:
            _write_page(result, options.report, job, errors)
