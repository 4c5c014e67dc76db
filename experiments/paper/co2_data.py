"""Reads the CO2 benchmark's data.

They are by Franzelin, Köppel, Kröker, Oladyshkin, Santin and Wittwar, doi:10.5281/zenodo.933827
(BSD-3-Clause), and are not part of this project.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from co2_model import RADII, physical

import bayesquad as bq

FILES = {
    "InputParameters.txt": (10_000, 4),
    "mu.dat": (len(RADII), 1),
    "sigma.dat": (len(RADII), 1),
    "design_125_inputs.txt": (125, 4),
    "design_125_saturation.txt": (125, len(RADII)),
}


@dataclass(frozen=True)
class Benchmark:
    """The inputs θ, the authors' mean and sd over them, and 125 runs of the authors' solver."""

    inputs: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    run_inputs: np.ndarray
    run_outputs: np.ndarray


def _table(path):
    values, (rows, columns) = bq.Empirical.from_csv(path).points, FILES[path.name]
    if values.shape != (rows, columns):
        raise bq.InputError(
            f"{path} must be a table of {rows:,} rows by {columns}, but it is {len(values):,} "
            f"by {values.shape[1]}. Use the benchmark's file as it was published."
        )
    return values


def _inputs(path):
    theta = _table(path)[:, [0, 2, 3]]  # the benchmark does not use its second column
    rate, exponent, porosity = physical(theta)
    wrong = (rate <= 0) | (exponent < 2) | (exponent > 4) | (porosity <= 0) | (porosity > 1)
    if wrong.any():
        raise bq.InputError(
            f"Row {wrong.argmax() + 1} of the numbers in {path} is outside the model's range: "
            f"{theta[wrong.argmax()].tolist()}. Check the order of the columns."
        )
    return theta


def _saturations(path):
    values = _table(path)
    if values.min() < -1e-6 or values.max() > 1:
        raise bq.InputError(
            f"{path} must hold saturations from 0 to 1, but its numbers run from "
            f"{values.min():g} to {values.max():g}. Use the benchmark's file as it was published."
        )
    return values


def read_benchmark(folder):
    folder = Path(folder).expanduser()
    missing = [name for name in FILES if not (folder / name).is_file()]
    if missing:
        fault = f"lacks {', '.join(missing)}" if folder.is_dir() else "is not a folder"
        nearby = [p for p in (folder.parent, folder / "co2") if (p / "mu.dat").is_file()]
        advice = (
            f"Try {nearby[0]}."
            if nearby
            else "Pass the folder of the CO2 benchmark's data (see docs/paper.md), or leave the "
            "path out to use fitted distributions."
        )
        raise bq.InputError(f"{folder} {fault}. {advice}")
    inputs, mean, sd, run_inputs, run_outputs = (folder / name for name in FILES)
    return Benchmark(
        _inputs(inputs),
        _saturations(mean)[:, 0],
        _saturations(sd)[:, 0],
        _inputs(run_inputs),
        _saturations(run_outputs),
    )
