"""The link and the latent kernel of the learnt component."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayesquad as bq
from bayesquad.gp.fitting import Likelihood
from bayesquad.models.directions import LatentFamily, features_of
from bayesquad.models.link import Richards, censored_sides
from bayesquad.models.transforms import transforms_of

LAWS = [stats.norm(), stats.uniform(), stats.lognorm(0.5)]
VALUES = np.linspace(0, 1, 9) ** 2
LINKS = st.lists(st.floats(-3, 3), min_size=3, max_size=3).map(np.array).map(Richards.of)


@given(LINKS)
def test_the_link_undoes_its_inverse_and_stays_within_its_limits(link):
    latent = torch.from_numpy(link.inverse(VALUES))
    np.testing.assert_allclose(link(latent), VALUES, atol=1e-9)
    assert (latent.diff() > 0).all()
    low, high = link(torch.tensor([-1e6, 1e6], dtype=torch.float64))
    assert (low, high) == pytest.approx((-link.floor, 1 + link.ceiling))


@given(LINKS)
def test_the_scaled_inverse_has_a_jacobian_of_one(link):
    latent = torch.from_numpy(link.inverse(VALUES)).requires_grad_()
    (slopes,) = torch.autograd.grad(link(latent).sum(), latent)
    expected = latent.detach() * slopes.log().mean().exp()
    np.testing.assert_allclose(link.scaled_inverse(VALUES, VALUES >= 0)[0], expected, rtol=1e-7)


def _family(seed, ceiling=1.0):
    rng = np.random.default_rng(seed)
    x = torch.from_numpy(np.column_stack([law.rvs(20, random_state=rng) for law in LAWS]))
    transform = transforms_of(bq.Independent(LAWS), x)[0]
    features, y = features_of(transform.basis, transform(x)), x.sum(1).tanh().clamp(max=ceiling)
    unit = (y - y.min()) / (y.max() - y.min())
    family = LatentFamily(features, unit, censored_sides(unit))
    start = family.start(rng)
    return family, features, start + 0.5 * rng.normal(size=len(start))


@pytest.mark.parametrize("ceiling", [1.0, 0.9])
@pytest.mark.parametrize("seed", range(3))
def test_the_gradient_is_that_of_the_loss(seed, ceiling):
    family, _, vector = _family(seed, ceiling)
    loss, steps = Likelihood(family.terms), 1e-5 * np.eye(len(vector))
    differences = [(loss(vector + step)[0] - loss(vector - step)[0]) / 2e-5 for step in steps]
    np.testing.assert_allclose(loss(vector)[1], differences, atol=1e-4, rtol=1e-4)


def test_members_predict_with_the_kernel_that_was_sampled():
    family, features, vector = _family(0)
    main, projection, radial = family.latent(vector).parts(features)
    turned = features[:, : len(projection)] @ projection
    matrix = main.matrix(features, features) + radial.matrix(turned, turned)
    torch.testing.assert_close(family.terms(vector).matrix, matrix, rtol=1e-10, atol=1e-12)
