"""Printed figures say what the interval supports, wherever they are printed."""

import math
import re
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesquad as bq
from bayesquad.report.tables import stated
from bayesquad.results.printing import plus_or_minus, rounded


@settings(max_examples=300)
@given(st.floats(-9, 9), st.integers(-200, 200), st.floats(-13, 3), st.floats(0.1, 10))
def test_an_interval_is_rounded_outwards_and_by_little(digits, power, narrowness, skew):
    mean, reach = digits * 10.0**power, 10.0 ** (power + narrowness)
    low, high = mean - reach, mean + skew * reach
    centre, lower, upper = map(float, rounded(mean, low, high))
    step = (high - low) / 20 + 2 * math.ulp(mean)
    assert low - step <= lower <= low and high <= upper <= high + step
    assert abs(centre - mean) <= step / 2


@pytest.mark.parametrize(
    ("figures", "texts"),
    [
        ((1.23456, 1.2301, 1.2391), ["1.2346", "1.2301", "1.2391"]),
        ((2.5e9, 1.44e9, 3.61e9), ["2.5e9", "1.4e9", "3.7e9"]),
        ((0.1 + 0.2, 0.1 + 0.2, 0.1 + 0.2), ["0.3"] * 3),
        ((-1234.5678, -1234.9, math.inf), ["-1234.57", "-1234.90", "inf"]),
        ((1234.5678, -math.inf, math.inf), ["1230", "-inf", "inf"]),
        ((-math.inf, -math.inf, math.inf), ["-inf", "-inf", "inf"]),
    ],
)
def test_examples(figures, texts):
    assert rounded(*figures) == texts


def test_a_result_its_summary_and_its_report_print_the_same_digits():
    result = bq.integrate(lambda x: np.abs(x - 0.3).sum(), bq.Uniform([0, 0], 1), budget=12)
    mean, low, high = re.search(r"mean=(\S+), .*\[(\S+), (\S+)\]", repr(result)).groups()
    assert ("  mean", mean, f"{low} to {high}") in bq.summary(result).rows()
    assert stated([result.mean, *result.interval()]) == (mean, f"{low} to {high}")


@given(st.lists(st.floats(-1e30, 1e30), min_size=3, max_size=3).map(sorted))
def test_plus_or_minus_holds_the_interval(figures):
    low, mean, high = figures
    centre, reach = (Fraction(text.lstrip("±")) for text in plus_or_minus(mean, low, high))
    if low < high:
        assert centre - reach <= Fraction(repr(low)) and Fraction(repr(high)) <= centre + reach
    assert plus_or_minus(mean, low, float("inf"))[1] == "±inf"
