"""The references of the benchmarks of quantities and probabilities, against published values."""

import numpy as np
import pytest
import quantities
import reliability
from problems import ISHIGAMI
from published import Model
from scipy import stats


def test_ishigami():
    truth = quantities.reference(Model("", ISHIGAMI.f, (stats.uniform(-np.pi, 2 * np.pi),) * 3))
    assert truth["sd"] == pytest.approx(13.8445879407**0.5, rel=1e-4)
    assert truth["first"] == pytest.approx([0.3139, 0.4424, 0], abs=2e-4)
    assert truth["total"] == pytest.approx([0.5576, 0.4424, 0.2437], abs=2e-4)


@pytest.mark.parametrize(
    ("name", "value"),
    [("four-branch", 4.457e-3), ("oscillator", 0.0286), ("rare oscillator", 9.1e-6)],
)
def test_limit_states(name, value):
    assert reliability.PROBLEMS[name][2] == pytest.approx(value, rel=5e-3)
