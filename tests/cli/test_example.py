"""The example studies: a program in C, and a circuit for ngspice."""

import json
import runpy
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_bvp

from tests.support import ROOT


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_fin_agrees_with_scipys_solution(command, write):
    for name in ("fin.c", "fin.toml", "fin.in.template"):
        shutil.copy(ROOT / "experiments" / "examples" / "fin" / name, Path())
    subprocess.run(["cc", "-o", "fin", "fin.c"], check=True)
    record = json.loads(command("run fin.toml --check --json").out)
    d, k, h, emissivity, air, base = record["inputs"].values()

    def slopes(x, y):
        loss = h * (y[0] - air) + emissivity * 5.670374419e-8 * (y[0] ** 4 - air**4)
        return np.array([y[1], 4 * loss / (k * d)])

    x, guess = np.linspace(0, 0.05, 50), np.tile([[base], [0.0]], 50)
    y = solve_bvp(slopes, lambda a, b: [a[0] - base, b[1]], x, guess, tol=1e-7).y
    expected = {"heat": -k * np.pi * d * d / 4 * y[1, 0], "tip": y[0, -1]}
    assert record["outputs"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_the_filter_agrees_with_its_formulas(command, write):
    home = ROOT / "experiments" / "examples" / "sallen_key"
    for name in ("filter.toml", "filter.cir.template"):
        shutil.copy(home / name, Path())
    record = json.loads(command("run filter.toml --check --json").out)
    expected = runpy.run_path(str(home / "reference.py"))["figures"](*record["inputs"].values())
    for name in ("resonance", "cutoff", "overshoot"):
        assert record["features"][name] == pytest.approx(expected[name], rel=1e-3)
    assert record["specifications"] == {"flat": True, "wide": True, "quiet": True}
    steps = np.diff(record["curves"]["step"]["points"])
    assert steps.max() > 10 * steps.min()
