"""`write_report`: gathers the parts of the page and fills its template."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from datetime import date
from functools import cache
from typing import Any

import jinja2
import numpy as np

from .. import __version__
from ..functionals.distribution import law_of
from ..plots.axis import GivenAxis
from ..plots.canvas import printable
from ..results.doubts import account_of, headed, named
from ..results.estimate import Estimate
from ..results.quantity import Quantity
from ..storage.files import PathLike, as_path, write_whole
from ..support.arrays import Array
from ..support.errors import InputError
from ..support.inference_mode import outside_inference_mode
from .costs import costs
from .curves import as_axes_of
from .findings import Asked, Findings
from .inputs import correlations, input_table
from .outputs import MOST_DETAILED, RealOutputs
from .sections import array_picture, section
from .tables import PageTable, as_numpy, column, number
from .yields import as_yields

_MOST_MEANS = 2000
_MOST_CELLS = 200_000
"""In the table of runs. That is about 4 MB, which a browser lays out in a few seconds."""


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = number
    return environment.get_template("page.html")


def _as_notes(notes: object) -> list[str]:
    listed = list(notes) if isinstance(notes, Iterable) and not isinstance(notes, str) else [notes]
    if not all(isinstance(note, str) for note in listed):
        raise InputError(f"notes must be a list of strings, not {notes!r:.60}.")
    return list(dict.fromkeys(filter(None, (str(note).strip() for note in listed))))


def _numbered(heading: str, columns: list[tuple[str, np.ndarray]]) -> PageTable:
    count = len(columns[0][1])
    columns = columns[: _MOST_CELLS // max(count, 1)]
    cells = [[str(row + 1) for row in range(count)], *(column(values) for _, values in columns)]
    return PageTable([heading, *(name for name, _ in columns)], list(zip(*cells, strict=True)))


def _contents(outputs: RealOutputs, questions: Asked, notes: list[str]) -> dict[str, Any]:
    result = outputs.result
    functional = outputs.functional
    nodes = as_numpy(result.nodes)
    failed = as_numpy(result.failed)
    given = result.names or (functional.names if functional else None)
    names = list(given or (f"x[{axis}]" for axis in range(nodes.shape[1])))
    detailed, compared = outputs.chosen(questions.named)
    findings = Findings(outputs, compared, questions)
    sections = [section(outputs, output, findings) for output in detailed]
    long = [name for name, some in outputs.arrays.items() if len(some) > MOST_DETAILED]
    columns = [*zip(names, nodes.T, strict=True), *outputs.columns()]
    entries = [output for name in long for output in outputs.arrays[name]]
    singles = [o for name, some in outputs.arrays.items() if name not in long for o in some]
    if spending := costs(outputs, detailed):
        level_of = np.zeros(len(nodes))
        for index, level in enumerate(outputs.levels):
            level_of[as_numpy(level.rows)] = index
        columns.insert(0, ("level", level_of))
    law = law_of(functional) if functional else None
    account = account_of(result)
    doubts = headed(
        [*result.doubts, *named(findings.doubts, [output.name for output in outputs.all])]
    )
    return {
        "random": outputs.random,
        "trusted": outputs.trusted,
        "unranked": findings.unranked,
        "independent": law is not None and law.independent,
        "functional": functional,
        "converged": result.converged,
        "ending": " ".join([account.ending, *account.remarks]).strip(),
        "doubts": [(doubt.text, doubt.advice) for doubt in doubts] + [(note, "") for note in notes],
        "unanswered": not outputs.random and any(questions.thresholds.values()),
        "output_count": len(outputs.all),
        "means": [
            (len(some), [(output.name, outputs.mean(output)) for output in some[:_MOST_MEANS]])
            for some in (singles, entries)
        ],
        "arrays": {name: array_picture(outputs, name) for name in long[:MOST_DETAILED] if detailed},
        "costs": spending,
        "sections": sections,
        "compared": findings.side_by_side() if len(findings.scatter) > len(detailed) else None,
        "inputs": input_table(functional, names, nodes),
        "correlations": correlations(functional, names),
        "runs": _numbered("run", columns),
        "column_count": len(columns),
        "failures": _numbered("failure", list(zip(names, failed.T, strict=True))),
    }


@outside_inference_mode
def write_report(
    result: Estimate,
    path: PathLike,
    *,
    title: str | None = None,
    quantiles: Array = (0.05, 0.5, 0.95),
    thresholds: Array | Mapping[str, Array] = (),
    notes: Iterable[str] = (),
    axes: GivenAxis | Mapping[str, GivenAxis] = None,
    yields: Mapping[str, Quantity] | None = None,
) -> None:
    """Write a finished run as one HTML page, for a reader who does not know the method.

    The page has the estimates with their 95% intervals, each output's distribution, which inputs
    matter, how the estimate settled, how well left-out runs are predicted, any doubts and failures,
    where the cost of several levels went, the runs and the method. It needs no network and no other
    file, and it prints. f is not called.

    Args:
        result: From `integrate`, `estimate`, their twins for levels, `Study.estimate` or
            `integrate_model`.
        path: The file to write. One that exists is replaced in a single step.
        title: The page's heading.
        quantiles: The probabilities of the percentiles to give, each between 0 and 1.
        thresholds: Values for which to give the chance that an output exceeds them: one list for
            all outputs, or a dict with a list for each of some outputs' names.
        notes: Further doubts, which the page lists with those of the result.
        axes: For each curve's name, where its points lie: an array, or `{label: array}`. For an
            output without a name it may be that axis itself.
        yields: For each label, the share of cases that meet a specification, from `probability`.

    Raises:
        InputError: If an argument is unsuitable, or the file cannot be written.
    """
    if not isinstance(result, Estimate):
        raise InputError(
            "write_report takes an Estimate, as integrate, estimate and integrate_levels return, "
            f"not {result!r:.60}. For a Study, pass study.estimate(). A failure probability or an "
            "evidence is a single figure: print it."
        )
    target = as_path(path, "path")
    doubts = _as_notes(notes)
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {target}: there is no folder {target.parent}.")
    if not isinstance(title, str | None):
        raise InputError(f"title must be a string, not {title!r:.60}.")
    chances = as_yields(yields, result)
    as_axes_of(axes, result)
    outputs = RealOutputs(result)
    contents = _contents(outputs, Asked.of(quantiles, thresholds, outputs.all), doubts)
    page = _template().render(
        contents, yields=chances, title=title, version=__version__, day=date.today()
    )
    write_whole(target, printable(page).encode())
