"""The run loop, driven by a job of its own with two functions and two costs."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pytest
import torch

import bayesquad as bq
from bayesquad.running.method import Job, Reading
from bayesquad.running.run import run
from bayesquad.support.arrays import ArrayKind


class Alternating(Job):
    """Call k is at k, of function k mod 2. The last column of a point names its function."""

    _costs = (1.0, 2.5)

    def __init__(self):
        super().__init__(2, ArrayKind(), ("a",))

    def _problem(self):
        return {"kind": "alternating"}, "a test"

    def _route(self, points):
        return points[:, 1].long(), points[:, :1]

    def _propose(self, q, insist):
        turn = len(self) + len(self.failed) + len(self.pending) + torch.arange(q).double()
        return torch.stack([turn, turn % 2], 1)

    def _reading(self, refit):
        return Reading(torch.ones(1), torch.ones(1) / len(self))

    def _answer(self, converged, message):
        return self, converged, message


FUNCTIONS = {"cheap": lambda a: a, "fine": lambda a: np.where(a == 3, np.nan, -a)}


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize("vectorized", [False, True])
def test_a_budget_of_costs_is_never_exceeded_and_pays_for_failures(parallel, vectorized, tmp_path):
    options = {"keywords": True, "on_failure": "skip", "checkpoint": tmp_path / "run"}
    with ThreadPoolExecutor(3) if parallel else nullcontext() as pool:
        options |= {"executor": pool, "batch_size": 3, "vectorized": vectorized}
        for budget, calls in [(10, 5), (14, 8)]:
            job, _, _ = run(Alternating(), FUNCTIONS, budget=budget, **options)
            assert sorted(job.nodes[:, 0]) == [k for k in range(calls) if k != 3]
            assert np.array_equal(job.values, job.nodes[:, 0] * (1 - 2 * job.nodes[:, 1]))
            assert job.failed.tolist() == [[3, 1]]


def test_a_failure_names_the_function_the_inputs_and_the_way_on():
    with pytest.raises(bq.IntegrandError, match='fine failed at a=3.0: .*NaN.*"skip"'):
        run(Alternating(), FUNCTIONS, budget=10, keywords=True)


def test_any_job_gets_tolerances():
    options = {"keywords": True, "on_failure": "skip", "atol": 0.051}
    job, converged, _ = run(Alternating(), FUNCTIONS, budget=100, **options)
    assert converged and len(job) == 30
    with pytest.warns(bq.AccuracyWarning, match="The budget of 35 is spent"):
        assert not run(Alternating(), FUNCTIONS, budget=35, **options)[1]
