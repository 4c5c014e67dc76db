"""Tables of runs as people keep them, and what the commands say about them."""

import contextlib
import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

from bayesquad.cli import main

BOX = "--uniform x=0:1 --uniform y=0:1"
ROWS = [(0.1, 0.7), (0.9, 0.2), (0.5, 0.5), (0.3, 0.1), (0.7, 0.9)]


def table(header, row, end="\n"):
    rows = (row.format(x=x, y=y, f=x + y, n=n + 1) for n, (x, y) in enumerate(ROWS))
    return end.join([header, *rows])


@pytest.mark.parametrize(
    ("text", "encoding", "ending"),
    [
        (table("f,y,x", "{f},{y},{x}"), "utf-8", ",{y},{x}\n"),
        (
            table("Run;F;Y;X;Notes", "{n};{f};{y};{x};ok", "\r\n").replace(".", ",") + "\r\n",
            "utf-16",
            "7;;{y};{x};\r\n",
        ),
        (
            table("%eval_id interface y x f", "{n} NO_ID {y} {x} {f}") + "\n",
            "utf-8",
            '7 "" {y} {x}\n',
        ),
        (table("", "{x}\t{y}\t{f}"), "utf-8-sig", "{x}\t{y}\t\n"),
    ],
    ids=["order", "spreadsheet", "dakota", "no header"],
)
def test_new_rows_fit_the_table_they_are_added_to(command, write, text, encoding, ending):
    write("clean.csv", table("x,y,f", "{x},{y},{f}"))
    x, y, _ = command(f"design {BOX} -n 2 --after clean.csv").out.splitlines()[-1].split(",")
    Path("runs.csv").write_text(text, encoding, newline="")
    with open("runs.csv", "a") as file, contextlib.redirect_stdout(file):
        assert main(f"design {BOX} -n 2 --after runs.csv".split()) == 0
    after, mark = Path("runs.csv").read_bytes().decode(encoding), "," if ";" in text else "."
    assert after.startswith(text) and len(after.splitlines()) == 8
    assert after.endswith(ending.format(x=x.replace(".", mark), y=y.replace(".", mark)))
    record = json.loads(command(f"estimate runs.csv {BOX} --json").out)
    assert (record["runs"], record["pending"]) == (5, 2)


def test_columns_for_bookkeeping_are_skipped_with_a_note(command, write):
    header = "run,x,y,flow,seconds,notes,started,day,spare,k"
    row = "{n}0.0,{x},{y},{f},1{n}.5,{n}nd try,2024-03-0{n} 10:30,0{n}.03.2024,,{n}"
    write("runs.csv", table(header, row))
    printed = command(f"estimate runs.csv {BOX} --json")
    assert list(json.loads(printed.out)["outputs"]) == ["flow"]
    assert all(name in printed.err for name in [*header.split(",")[4:], "run,", "--output"])
    assert command(f"estimate runs.csv {BOX} --output seconds").out.split("\n")[1][:7] == "seconds"
    write("timed.csv", table("run,x,y,seconds", "{n},{x},{y},{f}"))
    assert list(json.loads(command(f"estimate timed.csv {BOX} --json").out)["outputs"]) == [
        "seconds"
    ]
    write("odd.csv", table("x,y,f,memory", "{x},{y},{f},{n} GB"))
    assert "--output" in command(f"estimate odd.csv {BOX}", status=2).err


def test_runs_that_cover_a_tenth_of_the_range_draw_a_warning(command, write):
    write("runs.csv", table("x,y,f", "{x},{y},{f}"))
    printed = command(f"estimate runs.csv {BOX}")
    assert not printed.err and "std. error of the mean" in printed.out
    printed = command("estimate runs.csv --uniform x=0:10 --uniform y=0:1 --json")
    assert "warning: The runs cover only 8% of the range of x" in printed.err
    assert "cover only 8%" in json.loads(printed.out)["message"]


@pytest.mark.parametrize(("other", "noted"), [("5", True), ("5.5", False)])
def test_a_mark_that_may_separate_thousands_is_noted(command, write, other, noted):
    write("runs.csv", f"f;x\n1.250;{other}\n1.250;2\n")
    printed = command("estimate runs.csv --uniform x=0:9 --json")
    assert json.loads(printed.out)["outputs"]["f"]["mean"] == pytest.approx(1.25)
    assert ("read as 1.25, but it may mean 1250" in printed.err) == noted


@pytest.mark.parametrize(("memory", "walkers"), [(0, 1), (0.9, 1), (0.9, 8)])
def test_the_error_of_the_draws_allows_for_autocorrelation(command, write, memory, walkers):
    noise = np.random.default_rng(0).normal(size=(16_000 // walkers, walkers))
    np.savetxt("draws.csv", lfilter([1], [1, -memory], noise, axis=0).ravel(), header="x")
    write("runs.csv", "x,f\n" + "".join(f"{x},{3 * x}\n" for x in range(-9, 10, 2)))
    record = json.loads(command("estimate runs.csv --json --samples draws.csv").out)
    # The mean of an AR(1) chain has the variance 1 / (n (1 − memory)²).
    truth = 3 / (1 - memory) / 16_000**0.5
    assert record["monte_carlo_error"]["f"] == pytest.approx(truth, rel=0.25)


def test_weights_pick_a_column_of_the_samples(command, write):
    write("draws.csv", "x,count\n1,1\n2,1\n4,6\n")
    write("runs.csv", "x,f\n1,1\n2,2\n4,4\n")
    lines = command("estimate runs.csv --weights count --samples draws.csv").out.splitlines()
    assert float(lines[1].split()[1]) == pytest.approx(27 / 8)
    assert lines[0].endswith("Monte Carlo error of the draws")


@pytest.mark.skipif(os.name != "posix", reason="needs SIGTERM")
def test_integrate_keeps_its_runs_at_sigterm_and_uses_the_names(command, write, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    write(
        "ended.py",
        "import signal\ncalls = []\ndef f(x):\n    calls.append(x)\n"
        "    if len(calls) == 4:\n        signal.raise_signal(signal.SIGTERM)\n"
        "    return {'lift': x[0], 'drag': x[1]} if len(calls) != 6 else None\n",
    )
    assert "SIGTERM" in command(f"integrate ended:f {BOX}", status=130).err
    assert len(Path("bayesquad-runs-1.csv").read_text().splitlines()) == 4
    line = f"integrate ended:f {BOX} -n 4 --on-failure skip --plot a.svg --json"
    record = json.loads(command(line).out)
    assert list(record["outputs"]) == ["lift", "drag"] and record["failed"] == 1
    assert "mean of drag" in Path("a.svg").read_text()
