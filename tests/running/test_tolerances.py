"""Tolerances that are given for each output, by name."""

import numpy as np
import pytest

import bayesquad as bq

LINE = bq.Uniform(0, 1)


def f(x):
    return {"gain": np.exp(x[0] * np.array([1, 2])), "frequency": 1e4 * abs(x[0] - 0.3) ** 0.5}


def test_each_output_meets_its_own_and_the_others_do_not_hold_up_the_run():
    both = bq.integrate(
        lambda x: f(x) | {"step": 1e4 * (x[0] > 0.6)},
        LINE,
        atol={"gain": 0.01},
        rtol={"frequency": 0.02},
    )
    assert both.converged and "met for gain, frequency with" in both.message
    assert np.ptp(both["step"].interval()) > 0.04 * both["step"].mean
    assert both["gain"].mean == pytest.approx(np.expm1([1, 2]) / [1, 2], abs=0.01)
    assert both["frequency"].mean == pytest.approx(1e4 * (0.3**1.5 + 0.7**1.5) / 1.5, rel=0.02)


def test_an_unmet_tolerance_names_its_output():
    with pytest.warns(bq.AccuracyWarning, match="not met for frequency.*It was met for gain"):
        result = bq.integrate(f, LINE, atol={"gain": 1, "frequency": 1e-3}, budget=16)
    unmet = [doubt.output for doubt in result.doubts if doubt.kind == "unmet_tolerance"]
    assert unmet == ["frequency"] and not result.converged


def test_both_parts_of_a_complex_output_have_its_tolerance():
    def wave(x):
        return {"smooth": np.exp(1j * x[0]), "rough": 1 + 1j * abs(x[0] - 0.3)}

    with pytest.warns(bq.AccuracyWarning, match="not met for rough.*met for smooth"):
        bq.integrate(wave, LINE, atol={"smooth": 0.1, "rough": 1e-7}, budget=16)


def test_an_output_that_has_not_moved_yet_does_not_end_the_run():
    first = np.sort(bq.Study(LINE).ask(16)[:, 0])

    def spill(x):
        return {"level": x[0], "spill": float(first[7] < x[0] < first[8])}

    with pytest.warns(bq.AccuracyWarning, match="not met for spill"):
        result = bq.integrate(spill, LINE, atol={"spill": 1e-4}, budget=40)
    assert result["spill"].values.any()


@pytest.mark.parametrize("budget", [1, 8])
def test_a_misspelt_name_costs_one_call_which_is_kept(tmp_path, budget):
    for _ in range(2):
        with pytest.raises(bq.InputError, match="rtol names 'gian'.*Did you mean 'gain'") as caught:
            bq.integrate(f, LINE, rtol={"gian": 0.1}, budget=budget, checkpoint=tmp_path / "runs")
        assert caught.value.values.shape == (1, 3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: bq.integrate(np.sin, LINE, atol={"gain": 1}), "have no names"),
        (lambda: bq.integrate(f, LINE, atol={}), "names of outputs"),
        (lambda: bq.integrate(f, LINE, atol={"gain": -1}), r"atol\['gain'\] must be"),
        (lambda: bq.failure_probability(f, LINE, rtol={"gain": 1}), "must be one number"),
        (lambda: bq.evidence(np.sin, LINE, atol={"gain": 1}), "must be one number"),
        (
            lambda: bq.integrate_levels([f, f], LINE, costs=[1, 2], budget=20, atol={"gian": 1}),
            "Did you mean 'gain'",
        ),
    ],
)
def test_refusals(call, words):
    with pytest.raises(bq.InputError, match=words):
        call()
