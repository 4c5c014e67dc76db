"""Studies whose program writes a curve, at steps of its own."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayesquad.simulators.axes import refined
from bayesquad.tables.traces import Trace

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the programs are shell scripts")

# The line v = a t, in a number of steps that depends on a.
RAMP = """\
#!/bin/sh
echo "$1" >> ../../calls
echo "power = $1"
awk -v a="$1" 'BEGIN {
  n = int(6 * a); end = 2; print "t,v"
  %s
  for (k = 0; k <= n; k++) printf "%%.17g,%%.17g\\n", end * k / n, a * end * k / n
}' > out.csv
"""
# A spike of height 1 + a and width 0.002, at t = a / 2.
SPIKE = """\
#!/bin/sh
awk -v a="$1" 'BEGIN { OFMT = "%.17g"; t = a / 2; print "t v"
  print 0, 0; print t - 0.001, 0; print t, 1 + a; print t + 0.001, 0; print 2, 0
}' > out.csv
echo "power = $1"
"""
STUDY = """\
budget = 8
outputs = ["power"]
%s
[inputs]
a = { law = "uniform", low = 1, high = 2 }
[model]
command = ["./model.sh", "{a}"]
[curves.v]
file = "out.csv"
axis = "t"
"""
ASKED = """
[features]
top = { peak = "v", to = 1.5 }
least = { minimum = "v", from = 0.3 }
average = { mean = "v", from = 0.5 }
early = { value = "v", at = 0.1 }
time = { crossing = "v", level = 1 }
late = { crossing = "v", level = 3.5 }
[specifications]
power = { above = 1.2 }
soon = { of = "late", below = 5 }
low = { of = "v", to = 1, below = 1.9 }
"""


@pytest.fixture
def study(write):
    def study(more="", script=RAMP % "", top=""):
        write("model.sh", script)
        write("s.toml", STUDY % top + more)

    return study


def stored():
    """The axis, and each finished run's input and curve."""
    header, *lines = map(json.loads, Path("s.checkpoint.jsonl").read_text().splitlines())
    runs = [(line["x"][0], np.array(line["y"]["v"])) for line in lines if "y" in line]
    return np.array(header["identity"][0]["axes"]["v"]["places"]), runs


def calls():
    return len(Path("calls").read_text().split())


def test_the_axis_is_that_of_the_central_run_however_the_study_is_run(command, study):
    study()
    command("run s.toml -n 3 --workers 3")
    text = command("run s.toml --save runs.csv").out
    axis, runs = stored()
    np.testing.assert_allclose(axis, np.linspace(0, 2, 10))
    assert runs[0][0] == 1.5 and len(runs) == calls() == 8
    for a, values in runs:
        np.testing.assert_allclose(values, a * axis, atol=1e-14)
    assert "v at t = 2 " in text and text.count("v at t") < 5
    again = json.loads(command("estimate s.toml runs.csv --json").out)
    assert again["curves"] == {"v": {"axis": "t", "points": axis.tolist()}}
    assert again["outputs"]["v[9]"]["mean"] == pytest.approx(3, rel=1e-3)


def test_check_shows_what_it_read(command, study):
    study(ASKED)
    text = command("run s.toml --check").out
    assert "10 rows against t, from 0 at 0 to 3 at 2" in text and "late: no crossing" in text
    record = json.loads(command("run s.toml --check --json").out)
    assert record["features"].pop("late") is None
    expected = {"top": 2.25, "least": 0.45, "average": 1.875, "early": 0.15, "time": 2 / 3}
    assert record["features"] == pytest.approx(expected)
    assert record["specifications"] == {"power": True, "soon": False, "low": True}


def test_features_and_yields_need_no_new_runs(command, study):
    study()
    command("run s.toml")
    before = Path("s.checkpoint.jsonl").read_bytes()
    study(
        "\n".join(
            line for line in ASKED.split("\n") if line[:3] not in ("top", "lea", "ave", "ear")
        )
    )
    record = json.loads(command("run s.toml --json").out)
    assert calls() == 8 and Path("s.checkpoint.jsonl").read_bytes() == before
    means = {name: part["mean"] for name, part in (record["features"] | record["yields"]).items()}
    expected = {"time": np.log(2), "late": 1.5 + 3.5 * np.log(8 / 7)}
    expected |= {"power": 0.8, "soon": 0.25, "low": 0.9, "all": 0.15}
    assert means == pytest.approx(expected, abs=0.01)
    assert [d["output"] for d in record["doubts"] if d["kind"] == "no_crossing"] == ["late"]


def test_a_narrow_peak_that_moves_is_kept_or_else_reported(command, study):
    study("points = 3", SPIKE)
    record = json.loads(command("run s.toml -n 3 --json").out)
    assert any(d["kind"] == "coarse_axis" and "s.runs/000" in d["text"] for d in record["doubts"])
    study("", SPIKE)
    assert "miss detail" not in command("run s.toml -n 3").out
    assert len(list(Path("s.runs").iterdir())) == 3
    for a, values in stored()[1]:
        assert values.max() == pytest.approx(1 + a)


@pytest.mark.parametrize(("top", "remedy"), [("", "to = 1.5"), ("skip", 'outside = "hold"')])
def test_a_short_run_is_named_and_is_not_lost(command, study, top, remedy):
    script = RAMP % "if (a > 1.7) end = 1.5"
    study(script=script, top='on_failure = "skip"' * bool(top))
    out, err = command("run s.toml -n 4", status=0 if top else 1)
    assert all(part in out + err for part in ("a=1.", "from 0 to 1.5", "0 to 2", "s.runs/000"))
    study(remedy, script)
    command("run s.toml -n 4")
    axis, runs = stored()
    assert len(runs) == calls() == 4
    a, values = max(runs)
    np.testing.assert_allclose(values, a * axis.clip(max=1.5), atol=1e-14)


def test_a_longer_run_draws_a_doubt_and_lost_tables_keep_the_axis(command, study):
    study(script=RAMP % "if (a > 1.7) end = 3")
    assert "goes from 0 to 3, but only 0 to 2 is used" in command("run s.toml -n 4").out
    shutil.rmtree("s.runs")
    command("run s.toml -n 4")
    study("to = 1", RAMP % "if (a > 1.7) end = 3")
    assert "no longer in s.runs" in command("run s.toml", status=2).err
    assert len(stored()[1]) == 4


@pytest.mark.parametrize(
    ("top", "more", "words"),
    [
        ("atol = { powr = 1 }", "", "line 3 (atol.powr): 'powr' is not an output. Did you mean"),
        ("", "points = [1, 0]", "increasing"),
        ("", 'from = 0\nto = 1\npoints = 5\nspacing = "log"', "above 0"),
        ("", '[features]\nx = { max = "v" }', "Did you mean 'peak'"),
        ("", '[features]\nx = { peak = "w" }', "'w' is not a curve"),
        ("", '[features]\nx = { peak = "power" }', "power is not a curve"),
        ("", '[features]\nx = { crossing = "v" }', "needs `level`"),
        ("", '[features]\nx = { value = "v", at = 3 }', "3 is outside the curve v"),
        ("", "[specifications]\nv = { above = 2, below = 1 }", "Swap"),
        ("", '[specifications]\nx = "v < 1"', "must be a table"),
    ],
)
def test_refusals(command, study, top, more, words):
    study(more, top=top)
    assert words in command("run s.toml --check", status=2).err


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_a_refined_axis_follows_every_run_in_any_order(seed):
    rng = np.random.default_rng(seed)
    traces = [Trace(np.r_[0, np.sort(rng.random(k)), 1], rng.random(k + 2)) for k in (1, 9, 30)]
    axis = refined(np.array([0.0, 1.0]), traces)
    assert axis.tolist() == refined(np.array([0.0, 1.0]), traces[::-1]).tolist()
    for trace in traces:
        back = np.interp(trace.places, axis, np.interp(axis, trace.places, trace.values))
        np.testing.assert_allclose(back, trace.values, atol=1e-3)
