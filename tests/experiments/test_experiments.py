"""The examples, and the parts of the benchmarks that figures rest on."""

import re
import sys

import accuracy
import accuracy_report
import demo
import lotka_volterra
import pytest
from problems import BOREHOLE, DIFFICULTY, ISHIGAMI, genz
from scipy.stats import qmc


@pytest.mark.parametrize(
    "problem",
    [BOREHOLE, ISHIGAMI, *(genz(family, dim, 7) for family in DIFFICULTY for dim in (2, 5))],
    ids=lambda problem: problem.name,
)
def test_the_true_means(problem):
    points = qmc.Sobol(len(problem.lower), rng=0).random(2**18)
    values = problem.f(qmc.scale(points, problem.lower, problem.upper))
    tolerance = 1e-3 if problem.name == "discontinuous" else 1e-5
    assert values.mean() == pytest.approx(problem.truth, abs=tolerance * values.std())


def test_the_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    demo.main()
    ours, sobol = map(float, re.findall(r"relative ([\d.e-]+)", capsys.readouterr().out))
    assert ours < 3e-4 < sobol
    assert (tmp_path / "results" / "borehole.png").read_bytes().startswith(b"\x89PNG")


def test_the_example_on_posterior_draws(shared_data, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", str(shared_data / "lotka_volterra" / "draws.csv")])
    lotka_volterra.main()
    output = capsys.readouterr().out
    assert "9.561120870" in output
    assert float(re.search(r"chosen draws +(\S+)", output)[1]) < 1e-3


def test_the_benchmarks_measures(tmp_path):
    runs = accuracy.run_genz("continuous", 2, 16, 0)
    rows = [
        vars(run) | {"error": error, "half_width": width, "covered": float(width >= error)}
        for errors in ([1.0, 2.0, 9.0], [10.0, 80.0, 9.0])
        for run, error, width in zip(runs, errors, [4.0] * 3, strict=True)
    ]
    accuracy_report.report("genz", rows, tmp_path)
    assert "| all | 4.0 / 50% / 2.2 |" in (tmp_path / "genz.md").read_text()
