"""Every function that takes points matches their columns to the inputs by name."""

import numpy as np
import pytest

import bayesquad as bq

pd = pytest.importorskip("pandas")

DRAWS = pd.DataFrame(np.random.default_rng(0).normal([0, 5], 1, (40, 2)), columns=["a", "b"])
L, RUNS, KERNEL = bq.Empirical(DRAWS), DRAWS[:6], bq.ProductMatern()
Y = RUNS.a + 2 * RUNS.b


@pytest.mark.parametrize(
    "call",
    [
        lambda x: bq.embed(L, KERNEL)(x),
        lambda x: bq.optimal_rule(L, KERNEL, x).weights,
        lambda x: bq.worst_case_error(L, KERNEL, x, np.ones(6) / 6),
        lambda x: bq.greedy_rule(L, KERNEL, 3, candidates=x).nodes,
    ],
)
def test_rules_and_embeddings(call):
    assert np.array_equal(call(RUNS[["b", "a"]]), call(RUNS.to_numpy()))
    with pytest.raises(bq.InputError, match="lacks 'b' and has the unknown 'c'"):
        call(RUNS.rename(columns={"b": "c"}))


def test_a_prediction_at_one_point():
    result = bq.estimate(RUNS, Y, L)
    expected = result.predict([[0.5, 4.0]])
    for point in ({"b": 4.0, "a": 0.5}, pd.Series({"b": 4.0, "a": 0.5}), [0.5, 4.0]):
        assert np.array_equal(result.predict(point), expected)


def test_rows_in_another_order_draw_a_warning_at_the_users_line():
    with pytest.warns(UserWarning, match=r"y\.loc\[x\.index\]") as caught:
        bq.estimate(RUNS, Y[::-1], L)
    assert caught[0].filename == __file__
