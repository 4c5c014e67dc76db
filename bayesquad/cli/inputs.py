"""From the options to the inputs' names and law, and to a study of the runs so far."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..storage.tables.cells import is_number
from ..storage.tables.draws import read_draws
from ..storage.tables.names import clean
from ..storage.tables.runs import Runs, read_runs
from ..storage.tables.weights import Advice
from ..support.errors import InputError
from ..support.limits import check_nodes
from .options import Variable
from .terminal import note

if TYPE_CHECKING:
    from ..functionals.base import Functional
    from ..sequential.study import Study


@dataclass(frozen=True)
class Inputs:
    """Either `variables` or `draws`. Torch is loaded late, so that bad input is refused fast."""

    names: list[str]
    variables: list[Variable]
    draws: np.ndarray | None = None
    weights: np.ndarray | None = None

    def functional(self) -> Functional:
        from scipy import stats

        from .. import Empirical, Gaussian, Independent, Uniform

        if self.draws is not None:
            return Empirical(self.draws, self.weights)
        _, normal, first, second = map(np.array, zip(*self.variables, strict=True))
        if normal.all():
            return Gaussian(first, second**2)
        if not normal.any():
            return Uniform(first, second)
        return Independent(
            [stats.norm(a, b) if n else stats.uniform(a, b - a) for _, n, a, b in self.variables]
        )

    def runs(self, files: list[str], outputs: list[str]) -> Runs:
        runs = read_runs(files, self.names, outputs)
        note(*runs.notes)
        check_nodes(len(runs.x) + len(runs.pending), ", ".join(files))
        for (name, normal, low, high), column in zip(self.variables, runs.x.T, strict=False):
            outside = np.abs(column - column.clip(low, high)) > 1e-3 * (high - low)
            if not normal and outside.any():
                note(f"{name} is outside {low:g}:{high:g} in {outside.sum()} of the runs.")
        return runs

    def study(self, runs: Runs | None, noise: float | str | None, seed: int = 0) -> Study:
        from ..sequential.study import Study

        study = Study(self.functional(), noise=noise, seed=seed)
        if runs is not None:
            study.tell(runs.x, runs.y)
            study._expect(study._x.new_tensor(runs.pending))
        return study


def check_names(names: list[str]) -> None:
    """Refuse names under which a table could not be read back."""
    seen = set()
    for name in map(clean, names):
        if not name or is_number(name):
            raise InputError(f"{name!r} cannot name a column. Use a name with a letter in it.")
        if name in seen:
            raise InputError(f"The name {name!r} is given twice. Give each column its own.")
        seen.add(name)


def _weights(text: str | None) -> str | int | bool | None:
    if text is not None and text.isdecimal():
        return int(text)
    return False if text == "none" else text


def read_inputs(options: Namespace) -> Inputs:
    if bool(options.samples) == bool(options.variables):
        raise InputError(
            "Describe the inputs either with --uniform NAME=LOW:HIGH and --normal NAME=MEAN:SD, "
            "or with --samples FILE."
        )
    weights = _weights(getattr(options, "weights", None))
    if options.samples:
        advice = Advice("--weights {0}", "--weights none")
        draws = read_draws(options.samples, options.columns, weights, advice)
        note(*draws.guesses, *draws.notes)
        return Inputs(draws.names, [], draws.points, draws.weights)
    if weights is not None:
        raise InputError("--weights picks a column of --samples. Give --samples, or leave it out.")
    if options.columns:
        raise InputError("--columns picks columns of --samples. To pick an output, use --output.")
    names = [variable.name for variable in options.variables]
    check_names(names)
    return Inputs(names, options.variables)
