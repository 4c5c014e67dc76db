"""With the user's kernel, a study's nodes are those that BoTorch finds with `SequentialBQ`."""

import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf_discrete

import bayesquad as bq
from tests.support import make_kernel, tensor

L = bq.Lebesgue([0, 0], [1, 2])
CANDIDATES = L.candidates(256)


def f(x):
    return 3 + np.sin(5 * x[:, 0]) * np.abs(x[:, 1] - 0.7)


def maximiser(model, taken):
    return optimize_acqf_discrete(bq.SequentialBQ(model, L), 1, tensor(CANDIDATES), X_avoid=taken)[
        0
    ]


def step(study):
    x = study.ask()
    study.tell(x, f(x))
    return tensor(x)


@pytest.mark.parametrize("noise", [None, 0.01])
def test_a_fixed_kernel_at_every_size(noise):
    kernel = make_kernel("matern32", [0.4, 0.7], 2.0)
    study = bq.Study(L, kernel=kernel, fit=False, noise=noise, candidates=CANDIDATES)
    step(study)
    for _ in range(18):
        taken = None if noise else tensor(study.nodes)
        assert torch.equal(maximiser(study.estimate().model, taken), step(study))


@pytest.mark.parametrize(("family", "noise"), [("matern52", None), ("product32", 0.01)])
def test_a_fitted_kernel_at_a_refit_and_between_two(family, noise):
    kernel = make_kernel(family, [0.4, 0.7], 2.0)
    study = bq.Study(L, kernel=kernel, noise=noise, candidates=CANDIDATES)
    while len(study) < 16:
        step(study)
    while len(study) < 34:
        if len(study) in (16, 32):
            model = study.estimate().model
        best = maximiser(model, None if noise else tensor(study.nodes))
        assert torch.equal(best, step(study))
        model.posterior(best)  # BoTorch conditions only a model that has predicted
        model = model.condition_on_observations(best, tensor(f(best.numpy()))[:, None])
