"""The example study, whose model is a program in C."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_bvp

from tests.support import ROOT

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")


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
