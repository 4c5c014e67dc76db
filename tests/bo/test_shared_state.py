"""Calls under inference mode and from several threads give what plain calls give."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import gpytorch
import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from threadpoolctl import threadpool_info, threadpool_limits

import bayesquad as bq
from tests.support import K, make_kernel, tensor

X = bq.Uniform([0, 0], [1, 1]).candidates(12)


def f(x):
    return np.sin(3 * x[..., 0] + x[..., 1])


def inputs():
    return {
        "L": bq.Lebesgue([0, 0], [1, 2]) + bq.Gaussian([0.5, 0.5], 0.1),
        "box": bq.Uniform([0, 0], [1, 1]),
        "slope": bq.Derivative([0.4, 0.5], 0),
        "kernel": make_kernel("matern52", [0.5, 0.8], 2.0),
        "unknown": K.PolynomialKernel(3).double(),
        "model": SingleTaskGP(tensor(X), tensor(f(X))[:, None]),
    }


def lazy_parts(result):
    model = result.model.posterior(tensor(X[:2] / 2)).mean
    return [result.history[5].std, *result.kernel.lengthscale[0], *result.predict(X / 2)[0], *model]


def studied(L):
    study = bq.Study(L, candidates=X)
    study.tell(X[:6], f(X[:6]))
    return [*study.ask()[0], study.estimate().mean]


CALLS = {
    "embed": lambda slope, kernel, **_: bq.embed(slope, kernel)(X),
    "unknown": lambda slope, unknown, **_: bq.optimal_rule(slope, unknown, X[:5]).weights,
    "greedy": lambda slope, kernel, **_: bq.greedy_rule(slope, kernel, 4, candidates=X).weights,
    "refine": lambda L, kernel, **_: bq.refine(bq.greedy_rule(L, kernel, 4), steps=4).weights,
    "fit": lambda box, kernel, **_: lazy_parts(bq.estimate(X, f(X), box, kernel=kernel)),
    "integrate": lambda box, **_: lazy_parts(bq.integrate(f, box, budget=8)),
    "study": lambda slope, **_: studied(slope),
    "evidence": lambda box, **_: [bq.evidence(f, box, budget=12).log_mean],
    "model": lambda slope, model, **_: bq.integrate_model(model, slope).mean,
    "acquire": lambda slope, model, **_: bq.SequentialBQ(model, slope)(tensor(X[:, None] / 2)),
    "marginal": lambda model, **_: bq.MarginalModel(model, bq.Uniform(0, 1), [1]).choose([0.3]),
}


def numbers(name, given):
    found = CALLS[name](**given)
    return [
        torch.as_tensor(part).item()
        for part in (found if isinstance(found, list) else found.ravel())
    ]


@pytest.mark.parametrize("name", CALLS)
def test_inference_mode_changes_nothing(name):
    expected = numbers(name, inputs())
    assert any(expected)
    inside, outside = torch.inference_mode, nullcontext
    for building, calling in ((outside, inside), (inside, inside), (inside, outside)):
        with building():
            given = inputs()
        with calling():
            assert numbers(name, given) == pytest.approx(expected, rel=1e-9)


def shared_state():
    classes = [kind for kind in vars(gpytorch.settings).values() if isinstance(kind, type)]
    return (
        [kind.on() for kind in classes if hasattr(kind, "on")],
        gpytorch.settings.fast_computations.solves.on(),
        gpytorch.settings.max_cholesky_size.value(),
        list(warnings.filters),
        {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()},
        torch.get_rng_state().tolist(),
    )


def test_threads_leave_the_libraries_as_they_were():
    names = ["unknown", "fit", "model", "refine"] * 3
    expected, given = {name: numbers(name, inputs()) for name in names[:4]}, inputs()
    interval = sys.getswitchinterval()
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        before = shared_state()
        sys.setswitchinterval(1e-4)
        try:
            found = list(pool.map(numbers, names, [given] * len(names)))
        finally:
            sys.setswitchinterval(interval)
        assert shared_state() == before
    assert found == [pytest.approx(expected[name], rel=1e-4) for name in names]


def test_reading_a_model_changes_no_setting_once_botorch_is_imported():
    result, before = bq.estimate(X, f(X), bq.Uniform([0, 0], [1, 1])), shared_state()
    assert isinstance(result.model, SingleTaskGP) and shared_state() == before
