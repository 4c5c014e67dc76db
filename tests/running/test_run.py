"""The run loop, driven by a method of its own with two functions and two costs."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from scipy import stats

import bayesquad as bq
from bayesquad.running.ledger import Calls
from bayesquad.running.method import Method, Reading
from bayesquad.running.options import RunOptions
from bayesquad.running.run import run


class Alternating(Method):
    """Call k is at k, of level k mod 2."""

    kind = "alternating"
    title = "a test under {}"
    costs = (1.0, 2.5)

    def __init__(self):
        super().__init__(bq.Independent({"a": stats.uniform(0, 100)}), levels=2)

    def propose(self, q):
        turn = len(self.ledger.taken) + torch.arange(q)
        return Calls(turn[:, None].double(), turn % 2)

    def reading(self, refit):
        return Reading(torch.ones(1), torch.ones(1) / len(self.ledger))

    def answer(self, converged, account):
        return self.ledger, converged


FUNCTIONS = {"cheap": lambda a: a, "fine": lambda a: np.where(a == 3, np.nan, -a)}


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize("vectorized", [False, True])
def test_a_budget_of_costs_is_never_exceeded_and_pays_for_failures(parallel, vectorized, tmp_path):
    options = {"keywords": True, "on_failure": "skip", "checkpoint": tmp_path / "run"}
    with ThreadPoolExecutor(3) if parallel else nullcontext() as pool:
        options |= {"executor": pool, "batch_size": 3, "vectorized": vectorized}
        for budget, calls in [(10, 5), (14, 8)]:
            ledger, _ = run(Alternating(), FUNCTIONS, RunOptions(budget=budget, **options))
            assert sorted(ledger.x[:, 0].tolist()) == [k for k in range(calls) if k != 3]
            assert np.array_equal(ledger.values, ledger.x[:, 0] * (1 - 2 * ledger.finished.level))
            assert ledger.failed.x.tolist() == [[3]] and ledger.failed.level.tolist() == [1]


def test_a_failure_names_the_function_the_inputs_and_the_way_on():
    with pytest.raises(bq.IntegrandError, match='fine failed at a=3.0: .*NaN.*"skip"'):
        run(Alternating(), FUNCTIONS, RunOptions(budget=10, keywords=True))


def test_any_method_gets_tolerances():
    options = {"keywords": True, "on_failure": "skip", "atol": 0.051}
    ledger, converged = run(Alternating(), FUNCTIONS, RunOptions(budget=100, **options))
    assert converged and len(ledger) == 30
    with pytest.warns(bq.AccuracyWarning, match="The budget of 35 is spent"):
        assert not run(Alternating(), FUNCTIONS, RunOptions(budget=35, **options))[1]
