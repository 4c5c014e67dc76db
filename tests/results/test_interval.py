"""The intervals that every result reads its ends from."""

import torch

from bayesquad.results.interval import Interval


def test_an_end_on_a_bound_stays_on_it():
    generator = torch.Generator().manual_seed(0)
    centres = torch.rand(1000, dtype=torch.float64, generator=generator) ** 5
    zeros = torch.zeros_like(centres)
    low, high = Interval.through(centres, zeros, zeros + 1, 7.0, (0.0, 1.0)).ends()
    assert (low == 0).all() and (high == 1).all()
