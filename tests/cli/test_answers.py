"""How answers are printed: indices in order, curves in brief, and tolerances by name."""

import json
import re

import numpy as np
import pytest
from scipy import stats

NORMALS = "".join(f'{name} = {{ law = "normal", mean = 0, sd = 1 }}\n' for name in "abc")
X = stats.norm.ppf(stats.qmc.Sobol(3, seed=0).random(16))


def table(write, names, y):
    rows = [",".join(map(repr, row)) for row in np.column_stack([X, y]).tolist()]
    write("runs.csv", "\n".join([",".join([*"abc", *names]), *rows]))


def test_a_curve_takes_a_few_lines_and_its_inputs_are_ranked(command, write):
    t = np.linspace(0, 1, 12)
    table(write, [f"v.{k + 1}" for k in range(12)], np.outer(X @ [1, 3, 2], 1 + t))
    curve = '[curves.v]\naxis = "t"\nfrom = 0\nto = 1\npoints = 12\n'
    write("s.toml", f"[inputs]\n{NORMALS}{curve}[questions]\nsensitivity = true")
    text = command("estimate s.toml runs.csv").out
    assert text.count("v at t = ") <= 5
    shares = re.findall(r"curve v from (\w), alone +(\S+)", text)
    assert [name for name, _ in shares] == ["b", "c", "a"]
    assert [float(share) for _, share in shares] == pytest.approx(
        [9 / 14, 4 / 14, 1 / 14], abs=0.01
    )
    write("s.toml", f"[inputs]\n{NORMALS}{curve.replace('12', '11')}")
    assert "11 points, but the runs give it 12" in command("estimate s.toml runs.csv", 2).err


def test_dependent_inputs_get_shapley_effects(command, write):
    table(write, ["y"], X.sum(1))
    write(
        "s.toml", f"[inputs]\n{NORMALS}[correlations]\nb.c = 0.6\n[questions]\nsensitivity = true"
    )
    effects = json.loads(command("estimate s.toml runs.csv --json").out)["questions"]["y"]
    found = {entry["input"]: entry["mean"] for entry in effects["shapley_effect"]}
    assert found == pytest.approx({"a": 0.238, "b": 0.381, "c": 0.381}, abs=0.02)


def test_flags_give_each_output_its_tolerance(command, write):
    write("pair.py", "def f(x):\n    return {'near': x[0], 'far': [x[0]] * 40}")
    line = "integrate pair.py:f --uniform x=0:1 -n 3 --atol near=1"
    text = command(f"{line} --rtol far=0.1", status=3).out
    assert "not met for near, far" in text and len(text.splitlines()) < 10
    assert "NAME=NUMBER" in command(f"{line} --atol 1", status=2).err
    assert "Did you mean 'far'" in command(f"{line} --atol fra=1", status=2).err
