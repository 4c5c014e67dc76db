"""The quick sorts give what a plain sort gives."""

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from bayesquad.results.order_statistics import stable_order, weighted_quantiles

NUMBERS = st.floats(allow_nan=False) | st.sampled_from([0.0, -0.0, 1.0, 1 + 2**-52])


@given(st.lists(NUMBERS, min_size=1, max_size=40))
def test_the_order_is_that_of_a_stable_sort(values):
    rows = np.array([values, values[::-1]])
    assert np.array_equal(stable_order(torch.from_numpy(rows)), rows.argsort(kind="stable"))


@given(st.integers(0, 999), st.integers(1, 50), st.sampled_from([0.0, 1e12]), st.booleans())
def test_a_weight_counts_as_repeats_do(seed, size, offset, equal):
    rng = np.random.default_rng(seed)
    values = offset + rng.normal(size=(3, size)).round(1)
    counts = np.ones(size, int) if equal else rng.integers(1, 5, size)
    p = rng.random(4)
    found = weighted_quantiles(*map(torch.from_numpy, (values, counts / counts.sum(), p)))
    expected = np.quantile(values.repeat(counts, 1), p, axis=1, method="inverted_cdf")
    assert np.array_equal(found, expected.T)
