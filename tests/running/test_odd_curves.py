"""A curve of another length, or with a NaN in it, is named, and costs no other run."""

import itertools

import numpy as np
import pytest

import bayesquad as bq

LAW = bq.Uniform(0, 1)
FAULTS = [
    (np.ones(4), r"shape \(5,\), but this one has shape \(4,\)"),
    (np.array([1, 1, 1, np.nan, 1]), r"NaN at index \[3\]"),
]


def spoiled(run, odd):
    numbers = itertools.count(1)
    return lambda x: {"v": odd if next(numbers) == run else x[0] * np.arange(5.0)}


@pytest.mark.parametrize(("odd", "words"), FAULTS)
def test_integrate_names_the_run(odd, words, tmp_path):
    f = spoiled(4, odd)
    bq.integrate(f, LAW, budget=2, checkpoint=tmp_path / "runs")
    with pytest.raises(bq.IntegrandError, match=rf"at \[0\..*in run 4, .*'v'.*{words}") as caught:
        bq.integrate(f, LAW, budget=8, checkpoint=tmp_path / "runs")
    assert len(caught.value.values) == 3
    np.testing.assert_array_equal(caught.value.value["v"], odd)
    result = bq.integrate(spoiled(4, odd), LAW, budget=6, on_failure="skip")
    assert f"first failure was at {result.failed[0].tolist()}: in run 4" in result.message


def test_an_odd_first_run_does_not_use_up_the_budget():
    with pytest.raises(bq.IntegrandError, match="in run 4.*only earlier value.*odd one"):
        bq.integrate(spoiled(1, np.ones(4)), LAW, on_failure="skip")


@pytest.mark.parametrize("row", [0, 2])
@pytest.mark.parametrize(("odd", "words"), FAULTS)
def test_tell_and_estimate_blame_the_odd_row_even_if_it_is_the_first(odd, words, row):
    x = np.array([0.125, 0.25, 0.5, 0.75])
    y = [odd if index == row else np.arange(5.0) for index in range(4)]
    message = rf"At index {row}: .*{words}.*inputs are \[{x[row]}\]"
    for values in (y, {"v": y}):
        with pytest.raises(bq.InputError, match=message):
            bq.estimate(x, values, LAW)
        study = bq.Study(LAW)
        with pytest.raises(bq.InputError, match=message):
            study.tell(x, values)
        assert study.nodes[:, 0].tolist() == np.delete(x, row).tolist()
