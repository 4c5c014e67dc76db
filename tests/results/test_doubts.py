"""Doubts are data: they name their output, follow it about, and the words come from them."""

import json
import pickle
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesquad as bq
from bayesquad.cli import main
from bayesquad.results.doubts import Doubt, DoubtKind, in_whole, named, of_part, sentences
from tests.support import ROOT

LINE = bq.Uniform(0, 1)
X = LINE.candidates(32)
SPIKE = 1e-3 * (np.arange(32) == 7)


def dominated(result):
    """The outputs that are said to rest on one value."""
    return [doubt.output for doubt in result.doubts if doubt.kind == "dominant_values"]


def test_all_is_well():
    result = bq.estimate(X, np.sin(X[:, 0]), LINE)
    assert result.doubts == () == bq.variance(result).doubts == bq.summary(result).doubts


def test_a_doubt_follows_its_output():
    result = bq.estimate(X, {"wave": np.sin(X[:, 0]), "spike": SPIKE}, LINE)
    assert {doubt.output for doubt in result.doubts} == {"spike"}
    assert dominated(result) == dominated(bq.quantile(result, 0.5)) == ["spike"]
    assert pickle.loads(pickle.dumps(result)).doubts == result.doubts
    assert dominated(result["spike"]) == [None] and not result["wave"].doubts
    for doubt in result.doubts:
        assert isinstance(doubt, bq.Doubt) and f"For spike: {doubt.text}" in result.message


@pytest.mark.parametrize("unit", [1, 1 + 1j])
def test_an_array_names_the_index(unit):
    values = unit * np.column_stack([np.sin(X[:, 0]), SPIKE, X[:, 0]])
    result = bq.estimate(X, values, LINE)
    assert dominated(result) == [1] and dominated(result[1:]) == [0] and not result[::2].doubts


@pytest.mark.filterwarnings("ignore::bayesquad.AccuracyWarning")
@pytest.mark.parametrize(
    ("run", "kind"),
    [
        (
            lambda: bq.integrate(lambda x: abs(x[0] - 0.3), LINE, budget=8, atol=1e-12),
            "unmet_tolerance",
        ),
        (lambda: bq.evidence(lambda x: -np.inf, LINE, budget=8), "peak_not_found"),
        (lambda: bq.failure_probability(lambda x: 5 + x[0], LINE, budget=12), "no_failure_seen"),
        (lambda: bq.failure_probability(lambda x: -5 - x[0], LINE, budget=12), "always_failing"),
    ],
)
def test_every_method_has_doubts_and_its_message_holds_them(run, kind):
    result = run()
    assert kind in [doubt.kind for doubt in result.doubts]
    assert all(d.text in result.message and d.advice in result.message for d in result.doubts)


def test_the_json_lists_them(tmp_path, capsys):
    runs = tmp_path / "runs.csv"
    table = np.column_stack([X, np.sin(X), SPIKE])
    np.savetxt(runs, table, delimiter=",", header="x,wave,spike", comments="")
    assert main(["estimate", str(runs), "--uniform", "x=0:1", "--json"]) == 0
    doubt = json.loads(capsys.readouterr().out)["doubts"][0]
    assert doubt.keys() == {"kind", "output", "text", "advice"}
    assert (doubt["kind"], doubt["output"]) == ("dominant_values", "spike")


@given(st.sets(st.integers(0, 9)), st.lists(st.integers(0, 9), unique=True))
def test_taking_a_part_and_putting_it_back(marked, columns):
    doubts = [Doubt(DoubtKind.PLATEAU, "Flat.", output=column) for column in marked]
    back = in_whole(of_part(doubts, columns), columns)
    assert {doubt.output for doubt in back} == marked & set(columns)


def test_many_outputs_share_one_sentence():
    doubts = [Doubt(DoubtKind.PLATEAU, "Flat.", "Look.", column) for column in range(1000)]
    assert sentences(doubts) == "For outputs 0, 1, 2, 3 and 996 more: Flat. Look."
    assert named(doubts, range(1000)) == (Doubt(DoubtKind.PLATEAU, "Flat.", "Look."),)


def test_the_entries_of_a_named_curve_are_counted():
    keys = [*(f"gain[{i}]" for i in range(201)), "peak", "phase[0, 1]"]
    doubts = [Doubt(DoubtKind.PLATEAU, "Flat.", output=key) for key in keys]
    assert sentences(doubts) == "For gain (201 entries), peak and phase[0, 1]: Flat."


def test_doubts_with_figures_of_their_own_do_not_flood_a_message():
    doubts = [Doubt(DoubtKind.SENTINEL_VALUE, f"f was {i}.", output=i) for i in range(1000)]
    words = sentences([*doubts, Doubt(DoubtKind.SENTINEL_VALUE, "This is about all.")])
    assert "For output 3: f was 3. For outputs 4, 5, 6, 7 and 992 more: " in words
    assert words.endswith("This is about all.") and len(words) < 300


def test_the_reference_lists_every_kind():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    section = text.split("## Kinds of doubt")[1].split("\n## ")[0]
    assert re.findall(r'^\| `"(\w+)"`', section, re.MULTILINE) == list(DoubtKind)
