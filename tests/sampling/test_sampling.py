"""The samplers, against SciPy's densities and sums done in full."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

from bayesquad.sampling.importance import AdaptiveSampler, NormalMixture, effective_size, flattened
from bayesquad.sampling.subsets import farthest_points, resample, thin
from bayesquad.sampling.tails import tail_index
from tests.support import tensor

SEEDS = st.integers(0, 10_000)


@given(SEEDS)
def test_a_mixture_has_its_density_and_moments_for_any_root(seed):
    rng = np.random.default_rng(seed)
    weights, means = rng.dirichlet([2, 2]), rng.normal(size=(2, 3))
    roots = stats.ortho_group.rvs(3, 2, rng) * rng.uniform(0.4, 1.5, (2, 1, 3))
    covariances = roots @ roots.transpose(0, 2, 1)
    laws = [stats.multivariate_normal(*part) for part in zip(means, covariances, strict=True)]
    second = np.tensordot(weights, covariances + means[:, None] * means[..., None], 1)
    for mixture in (
        NormalMixture(*map(tensor, (weights, means, roots))),
        NormalMixture.of(*map(tensor, (weights, means, covariances))),
    ):
        z, log_volumes = mixture.draw(4096, seed)
        density = weights @ [law.pdf(z.numpy()) for law in laws]
        np.testing.assert_allclose(log_volumes, -np.log(4096 * density), atol=1e-6)
        np.testing.assert_allclose(z.T @ z / len(z), second, atol=0.1)


@given(SEEDS)
def test_a_sampler_adapts_to_a_narrow_target_and_integrates_it(seed):
    centre = np.random.default_rng(seed).uniform(-1, 1, 2)
    target = stats.multivariate_normal(centre, [[1e-3, 8e-4], [8e-4, 1e-3]])
    wide = NormalMixture(tensor([1.0]), tensor([[0.0, 0.0]]), tensor(np.eye(2)[None]))
    half = AdaptiveSampler(lambda z: tensor(target.logpdf(z)), lambda z: z[:, 0] > centre[0], wide)
    fitted = half.adapt(half.adapt(wide, 1024, seed, stages=6), 1024, seed + 1, stages=1)
    z, log_volumes = half.draw(fitted, 4096, seed)
    assert (half.log_target(z) + log_volumes).exp().sum().item() == pytest.approx(0.5, abs=0.02)


def test_flattened_weights_keep_their_order_and_reach_the_size():
    log_weights = tensor([0.0, -50.0, -100.0, -400.0, -np.inf])
    weights = flattened(log_weights, 2.5)
    assert effective_size(weights.log()) >= 2.5 and (weights.diff() < 0).all() and weights[-1] == 0


@given(SEEDS)
def test_resampling_keeps_every_partial_sum(seed):
    weights = torch.tensor(np.random.default_rng(seed).random(200) ** 8)
    places, kept = resample(weights, 50)
    thinned = torch.zeros_like(weights).index_put((places,), kept)
    assert (thinned - weights).cumsum(0).abs().max() <= weights.sum() / 50


@given(SEEDS)
def test_thinning_keeps_the_mass_of_a_rare_part_that_scores_high(seed):
    x = tensor(np.sort(np.random.default_rng(seed).random(20_000)))
    weights, rare = torch.full_like(x, 1 / len(x)), x > 0.99
    rows, kept = thin(weights, 1 + 1e3 * rare.double(), torch.arange(len(x)), 300)
    assert len(rows) == pytest.approx(300, rel=0.1) and len(rows.unique()) == len(rows)
    assert kept[rare[rows]].sum().item() == pytest.approx(weights[rare].sum().item(), rel=0.01)
    assert (kept @ x[rows]).item() == pytest.approx(x.mean().item(), abs=0.02)


@given(SEEDS)
def test_each_point_is_the_farthest_from_those_before(seed):
    points, taken = np.split(np.random.default_rng(seed).normal(size=(14, 3)), [12])
    rows = farthest_points(tensor(np.r_[points, points]), 99, tensor(taken))
    assert sorted(rows) == list(range(12))
    for step, row in enumerate(rows):
        assert row == cdist(points, np.r_[taken, points[rows[:step]]]).min(1).argmax()


@given(st.floats(0.05, 2))
def test_the_tail_index_of_a_pareto_law(index):
    chances = np.array([0.2, 0.05, 0.01, 0.002])
    sizes = stats.pareto(1 / index).isf(chances)
    assert tail_index(tensor(sizes), tensor(chances)).item() == pytest.approx(index)
