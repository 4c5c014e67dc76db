import json
from pathlib import Path

import numpy as np
import pytest
import torch

import bayesquad as bq
from tests.support import make_kernel

SAMPLE = Path(__file__).parent / "version_1" / "rule.json"
KERNEL = make_kernel("matern32", 0.4, scale=2.0)
BOX = bq.Uniform([0, 0], [1, 1])
RULES = {
    "greedy": lambda: bq.greedy_rule(BOX, KERNEL, 9),
    "positive": lambda: bq.greedy_rule(BOX, KERNEL, 9, positive=True),
    "tensors": lambda: bq.optimal_rule(bq.Uniform(torch.zeros(1), 1), KERNEL, [0.1, 0.4, 0.8]),
}


@pytest.mark.parametrize("kind", RULES)
def test_a_loaded_rule_and_its_head_equal_the_original(kind, tmp_path):
    rule, path = RULES[kind](), tmp_path / "rule.json"
    path.write_text("an older file")
    rule.save(path)
    loaded = bq.Rule.load(str(path))
    for ours, theirs in [(loaded, rule), (loaded.head(2), rule.head(2))]:
        for name in ("nodes", "weights", "worst_case_error", "errors", "indices", "message"):
            a, b = getattr(ours, name), getattr(theirs, name)
            assert type(a) is type(b) and np.array_equal(a, b)
    assert json.loads(path.read_text())["weights"] == rule.weights.tolist()
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(bq.InputError, match="loaded from a file"):
        bq.refine(loaded)


def test_a_file_of_format_version_1_still_opens():
    rule = bq.Rule.load(SAMPLE)
    assert rule.nodes.shape == (5, 2)
    for k in (3, 5):
        fresh = bq.optimal_rule(BOX, KERNEL, rule.nodes[:k])
        np.testing.assert_allclose(rule.head(k).weights, fresh.weights, rtol=1e-10)
        np.testing.assert_allclose(rule.errors[k - 1], fresh.worst_case_error, rtol=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:300], "damaged"),
        (lambda text: "x,y\n1,2\n", "not a bayesquad rule"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "Upgrade"),
        (lambda text: text.replace('"weights": [', '"weights": [1, '), "does not fit 5 nodes"),
        (lambda text: text.replace('"factor"', '"other"'), "'factor' is missing"),
    ],
)
def test_a_bad_file_is_named(change, message, tmp_path):
    (tmp_path / "rule").write_text(change(SAMPLE.read_text()))
    with pytest.raises(bq.InputError, match=message):
        bq.Rule.load(tmp_path / "rule")


def test_bad_paths(tmp_path):
    with pytest.raises(bq.InputError, match="Cannot read"):
        bq.Rule.load(tmp_path / "missing")
    with pytest.raises(bq.InputError, match="no folder"):
        bq.Rule.load(SAMPLE).save(tmp_path / "missing" / "rule")
