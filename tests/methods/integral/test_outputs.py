"""Named inputs, and outputs that are dicts, DataFrames or complex."""

import pickle
import re

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayesquad as bq
from tests.support import make_kernel

pd = pytest.importorskip("pandas")

NAMED = bq.Independent({"k": stats.uniform(0, 1), "mass": stats.uniform(1, 2)})
X = np.asarray(NAMED.candidates(16))
LINE = bq.Lebesgue(0, 1)


def fixed():
    return {"kernel": make_kernel("matern52", 1.0), "fit": False}


def model(k, mass):
    return {"load": 100 * np.exp(k) * mass, "path": np.stack([k, mass**2], -1)}


@pytest.fixture(scope="module")
def result():
    return bq.integrate(model, NAMED, budget=24, keywords=True)


def test_each_output_of_a_dict_is_a_whole_estimate(result):
    assert (result.names, result.outputs) == (("k", "mass"), ("load", "path"))
    for part, truth in [(result["load"], 200 * (np.e - 1)), (result["path"][1], 13 / 3)]:
        low, high = part.interval()
        assert low < truth < high < low + 1e-2 * truth
        assert part.mean == pytest.approx(part.weights @ part.values)
        error = bq.worst_case_error(NAMED, part.kernel, part.nodes, part.weights)
        assert part.std == pytest.approx(error, rel=0.1)
        assert part.history[-1][1:] == pytest.approx((part.mean, part.std, low, high))
        np.testing.assert_allclose(part.predict(part.nodes)[0], part.values, rtol=1e-3)
        mean = part.model.posterior(torch.tensor(part.nodes)).mean.detach()
        np.testing.assert_allclose(mean[:, 0], part.values, rtol=1e-3)
    assert result["path"].mean.shape == (2,) and result["path"].values.shape == (24, 2)
    assert str(result).startswith("load: Estimate(mean=343.") and "load, path" in repr(result)
    assert pickle.loads(pickle.dumps(result))["load"].interval() == result["load"].interval()
    assert "load" in result and result.failed.shape == (0, 2)
    with pytest.raises(KeyError, match=r"no output 'lode'.*\['load', 'path'\]"):
        result["lode"]


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_dict_comes_back_from_a_checkpoint_in_any_order(vectorized, tmp_path):
    options = {"keywords": True, "vectorized": vectorized, "checkpoint": tmp_path / "run"}
    for budget, step in [(4, 1), (8, -1)]:

        def f(k, mass):
            return dict(list(model(k, mass).items())[::step])  # noqa: B023

        result = bq.integrate(f, NAMED, budget=budget, batch_size=3, **options, **fixed())
    for name, values in model(*result.nodes.T).items():
        np.testing.assert_allclose(result[name].values, values, rtol=1e-14)


@pytest.mark.parametrize(
    ("later", "message"),
    [
        ({"a": 1.0}, "lacks 'b'"),
        ({"a": 1.0, "b": 2.0, "c": 3.0}, "unknown 'c'"),
        ({"a": 1.0, "b": [2.0, 3.0]}, "Earlier values of 'b'"),
        ({"a": 1.0, "b": np.nan}, r"y\['b'\] must be finite"),
        ({"a": 1.0, "b": "ok"}, r"y\['b'\] must be real numbers"),
        (5.0, "Earlier values have shape"),
    ],
)
def test_outputs_that_change_are_named(later, message):
    study = bq.Study(NAMED)
    study.tell(X[0], {"a": 1.0, "b": 2.0})
    with pytest.raises(bq.InputError, match=message):
        study.tell(X[1], later)


@given(
    st.permutations(["k", "mass"]),
    *[st.sampled_from(["frame", "list", "series", "records", "rows"])] * 2,
)
def test_tables_are_matched_by_name_in_any_form_and_order(order, x_form, y_form):
    def table(frame, form):
        if form == "rows":
            return [row for _, row in frame.iterrows()]
        return frame if form == "frame" else frame.to_dict(form)

    x = pd.DataFrame(X, columns=NAMED.names)
    y = pd.DataFrame({"sum": x.k + x.mass, "k": x.k})
    result = bq.estimate(table(x[order], x_form), table(y, y_form), NAMED, **fixed())
    assert np.array_equal(result.nodes, X)
    assert np.array_equal(result["sum"].values, X.sum(1)) and result.outputs == ("sum", "k")


def test_names_reach_tell_fail_candidates_and_predict(result):
    frame = pd.DataFrame(X[:, ::-1], columns=["mass", "k"])
    study = bq.Study(NAMED, candidates=frame)
    assert all(point in X.tolist() for point in study.ask(3).tolist())
    study.tell({"mass": 2.0, "k": 0.5}, 1.0)
    study.tell(frame.iloc[0], 2.0)
    study.fail({"mass": 1.5, "k": 0.1})
    assert study.nodes.tolist() == [[0.5, 2.0], X[0].tolist()]
    assert study.failed.tolist() == [[0.1, 1.5]]
    assert np.array_equal(result.predict(frame)[0], result.predict(X)[0])


def test_missing_and_unknown_names_are_errors_but_unnamed_inputs_go_by_position():
    frame = pd.DataFrame(X, columns=["k", "Mass"])
    with pytest.raises(bq.InputError, match="x lacks 'mass' and has the unknown 'Mass'"):
        bq.estimate(frame, X[:, 0], NAMED)
    with pytest.raises(bq.InputError, match="columns of one length"):
        bq.estimate({"k": [0, 1], "mass": [1, 2, 3]}, [0, 1], NAMED)
    box = bq.Uniform([0, 1], [1, 3])
    assert np.array_equal(bq.estimate(frame, frame.k, box, **fixed()).nodes, X)
    with pytest.raises(bq.InputError, match="inputs have no names"):
        bq.estimate(frame.to_dict("list"), X[:, 0], box)


def test_keywords_are_checked_before_any_call():
    with pytest.raises(bq.InputError, match="needs inputs with names"):
        bq.integrate(model, LINE, keywords=True)
    with pytest.raises(bq.InputError, match="k, mass.*does not take them"):
        bq.integrate(lambda k, m: 0.0, NAMED, keywords=True)
    with pytest.raises(bq.InputError, match="pass keywords=True"):
        bq.integrate(model, NAMED)


@pytest.mark.parametrize("tensor", [False, True])
def test_a_complex_integral(tensor, tmp_path):
    L, exp = (bq.Lebesgue(torch.zeros(1), 1), torch.exp) if tensor else (LINE, np.exp)
    for budget in (8, 16):
        result = bq.integrate(lambda x: exp(1j * x[0]), L, budget=budget, checkpoint=tmp_path / "a")
    truth, (low, high) = np.sin(1) + 1j * (1 - np.cos(1)), result.interval()
    assert abs(result.mean - truth) < 1e-6
    assert low.real < truth.real < high.real and low.imag < truth.imag < high.imag
    np.testing.assert_allclose(result.values, exp(1j * result.nodes[:, 0]), rtol=1e-14)
    assert result.imag.mean == result.mean.imag and result.real.interval()[0] == low.real
    assert float(result.std) == pytest.approx(float(result.real.std**2 + result.imag.std**2) ** 0.5)
    assert result.history[-1].high == high and "imaginary: mean=0.45969" in str(result)
    assert abs(result.predict([0.3])[0][0] - np.exp(0.3j)) < 1e-4


def test_values_may_turn_complex_during_a_run_and_stand_beside_real_ones(tmp_path):
    x = np.linspace(0, 1, 9)
    with bq.Study(LINE, checkpoint=tmp_path / "run") as study:
        for point in x:
            study.tell(point, {"root": np.emath.sqrt(0.5 - point), "x": point})
    for result in (study.estimate(), bq.Study(LINE, checkpoint=tmp_path / "run").estimate()):
        assert np.array_equal(result["root"].values, np.emath.sqrt(0.5 - x))
        assert np.array_equal(result["x"].values, x) and np.isrealobj(result["x"].mean)


def test_printing_shows_doubts_and_nothing_routine():
    doubtful = bq.estimate([0.2, 0.7], [1.0, 2.0], LINE)
    assert "infinite" in str(doubtful).splitlines()[1] and "infinite" in repr(doubtful)
    x = np.linspace(0, 1, 12)
    assert str(bq.estimate(x, np.exp(x), LINE)).endswith("12 evaluations)")


def test_the_progress_bar_shows_the_estimate_and_changes_nothing(capsys):
    shown, hidden = (
        bq.integrate(lambda x: np.exp(x[0]), LINE, budget=20, progress=bar) for bar in (True, False)
    )
    assert re.search(r"estimate 1\.71828\d* \+/- ", capsys.readouterr().err)
    assert np.array_equal(shown.nodes, hidden.nodes) and shown.mean == hidden.mean
