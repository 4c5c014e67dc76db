"""Batches and executors. Threads are ordered by events, so no test depends on timing."""

import os
import pickle
import signal
import threading
import time
import traceback
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch

import bayesquad as bq
from bayesquad.methods.integral.method import IntegralMethod
from bayesquad.running.interrupts import uninterrupted
from tests.support import make_kernel

BOX = bq.Uniform([0, 0], [1, 1])
TRUTH = 2 * np.cos(1) - np.cos(2) - 1
PATIENCE = 120


def wave(x):
    return np.cos(x.sum(-1))


def run(f, L=BOX, **options):
    return bq.integrate(f, L, kernel=make_kernel("matern52", 1.0), fit=False, **options)


class Numbered:
    """`wave`, except that `special[k]` stands in for call number k."""

    def __init__(self, special=None):
        self.special, self.points, self.mutex = special or {}, [], threading.Lock()

    def __call__(self, x):
        with self.mutex:
            self.points.append(x.copy())
            number = len(self.points)
        return self.special.get(number, wave)(x)


def raising(error):
    def f(x):
        raise error

    return f


def saved(path, L=BOX):
    with bq.Study(L, checkpoint=path) as study:
        return study.nodes, study.values


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(("budget", "batch_size"), [(1, 4), (10, 3), (21, 8)])
def test_an_executor_spends_exactly_the_budget_on_distinct_points(budget, batch_size, vectorized):
    f = Numbered()
    with ThreadPoolExecutor(3) as pool:
        result = run(f, budget=budget, batch_size=batch_size, executor=pool, vectorized=vectorized)
    assert {x.shape for x in f.points} == {(1, 2) if vectorized else (2,)}
    assert len(f.points) == budget == len(np.unique(result.nodes, axis=0))
    assert np.array_equal(result.values, wave(result.nodes))


def test_pending_points_count_as_they_would_in_a_greedy_rule():
    with ThreadPoolExecutor(4) as pool:
        result = run(wave, budget=12, batch_size=4, executor=pool)
    rule = bq.greedy_rule(BOX, make_kernel("matern52", 1.0), 12)
    assert sorted(result.nodes.tolist()) == sorted(rule.nodes.tolist())


def test_a_slow_call_does_not_hold_up_the_other_workers():
    last = threading.Event()
    special = {1: lambda x: last.wait(PATIENCE) * wave(x), 10: lambda x: last.set() or wave(x)}
    with ThreadPoolExecutor(2) as pool:
        result = run(Numbered(special), budget=10, batch_size=2, executor=pool)
    assert np.array_equal(result.values, wave(result.nodes))


def test_no_more_than_batch_size_calls_are_out():
    out = []

    class Counting(ThreadPoolExecutor):
        futures = []

        def submit(self, *arguments):
            out.append(1 + sum(not future.done() for future in self.futures))
            self.futures.append(super().submit(*arguments))
            return self.futures[-1]

    three = threading.Barrier(3, timeout=PATIENCE)
    with Counting(8) as pool:
        run(lambda x: three.wait() * 0 + wave(x), budget=9, batch_size=3, executor=pool)
    assert max(out) == 3


def test_a_tolerance_ends_a_parallel_run_and_every_call_counts():
    f = Numbered()
    with ThreadPoolExecutor(4) as pool:
        result = bq.integrate(f, BOX, atol=1e-3, batch_size=4, executor=pool)
    assert result.converged and abs(result.mean - TRUTH) < 1e-3
    assert len(result.nodes) == len(f.points) < 100
    assert pickle.loads(pickle.dumps(result)).interval() == result.interval()


@pytest.mark.parametrize("error", [ValueError("boom"), KeyboardInterrupt(), SystemExit(3)])
@pytest.mark.parametrize("checkpoint", [False, True])
def test_the_finished_part_of_a_batch_is_kept(error, checkpoint, tmp_path):
    f, path = Numbered({7: raising(error)}), tmp_path / "run" if checkpoint else None
    expected = bq.IntegrandError if isinstance(error, Exception) else type(error)
    with pytest.raises(expected) as caught:
        run(f, batch_size=4, checkpoint=path)
    assert np.array_equal(caught.value.nodes, f.points[:6])
    assert np.array_equal(caught.value.values, wave(caught.value.nodes))
    if expected is bq.IntegrandError:
        assert caught.value.__cause__ is error
        assert np.array_equal(pickle.loads(pickle.dumps(caught.value)).point, f.points[6])
    if checkpoint:
        assert np.array_equal(saved(path)[0], f.points[:6])


@pytest.mark.parametrize("interrupt", [False, True])
def test_calls_that_are_running_at_a_stop_are_kept(interrupt, tmp_path, monkeypatch):
    started, waiting = threading.Barrier(3, timeout=PATIENCE), threading.Event()
    monkeypatch.setattr("tqdm.tqdm.write", lambda *text, **where: waiting.set())

    def slow(x):
        started.wait()
        return waiting.wait(PATIENCE) * wave(x)

    def stop(x):
        started.wait()
        if not interrupt:
            raise ValueError("boom")
        os.kill(os.getpid(), signal.SIGINT)
        return waiting.wait(PATIENCE) * wave(x)

    f, path = Numbered({1: slow, 2: slow, 3: stop}), tmp_path / "run"
    expected = KeyboardInterrupt if interrupt else bq.IntegrandError
    with ThreadPoolExecutor(3) as pool, pytest.raises(expected) as caught:
        run(f, batch_size=3, executor=pool, checkpoint=path)
    assert len(caught.value.nodes) == 2 + interrupt
    assert np.array_equal(caught.value.values, wave(caught.value.nodes))
    assert np.array_equal(saved(path)[1], caught.value.values)


def test_calls_that_have_not_started_are_cancelled_at_a_failure(monkeypatch):
    waiting = threading.Event()
    monkeypatch.setattr("tqdm.tqdm.write", lambda *text, **where: waiting.set())
    f = Numbered({1: raising(ValueError()), 2: lambda x: waiting.wait(PATIENCE) * wave(x)})
    with ThreadPoolExecutor(1) as pool, pytest.raises(bq.IntegrandError) as caught:
        run(f, batch_size=12, executor=pool)
    assert len(caught.value.nodes) == len(f.points) - 1 <= 1


def test_a_result_reaches_the_disk_while_the_run_is_busy_elsewhere(tmp_path):
    path, jobs, lines = tmp_path / "run", [], []

    class Manual(Executor):
        def submit(self, call, *arguments):
            jobs.append((Future(), call(*arguments)))
            if len(jobs) == 3:
                late = threading.Thread(target=jobs[1][0].set_result, args=[jobs[1][1]])
                late.start()
                late.join()
                lines.extend(path.read_text().splitlines())
            if len(jobs) != 2:
                jobs[-1][0].set_result(jobs[-1][1])
            return jobs[-1][0]

    run(Numbered({2: lambda x: 7.0}), budget=3, batch_size=2, executor=Manual(), checkpoint=path)
    assert len(lines) == 3 and lines[2].endswith('"y": 7.0}')


def test_the_finite_rows_of_a_vectorized_batch_are_kept(tmp_path):
    f = Numbered({2: lambda x: wave(x) * [1, np.nan, 1, np.inf]})
    with pytest.raises(bq.IntegrandError, match="NaN") as caught:
        run(f, batch_size=4, vectorized=True, checkpoint=tmp_path / "run")
    assert np.array_equal(caught.value.point, f.points[1][1])
    assert np.array_equal(caught.value.nodes, np.concatenate(f.points)[[0, 1, 2, 3, 4, 6]])
    assert np.array_equal(saved(tmp_path / "run")[1], wave(caught.value.nodes))


def test_a_fault_after_the_last_call_carries_the_evaluations(monkeypatch):
    monkeypatch.setattr(IntegralMethod, "answer", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError) as caught:
        run(wave, budget=4, batch_size=3)
    assert len(caught.value.values) == 4
    assert np.array_equal(caught.value.values, wave(caught.value.nodes))
    assert len(caught.value.__notes__) == 1


@pytest.mark.parametrize(
    ("value", "message"),
    [(None, "it is None"), ("1", "real numbers"), ([1, 2], "Earlier values")],
)
def test_a_bad_value_is_named(value, message):
    with pytest.raises(bq.IntegrandError, match=message) as caught:
        run(Numbered({3: lambda x: value}))
    assert len(caught.value.nodes) == 2


def mutating(x):
    value = torch.cos(x.sum()) * torch.ones((), requires_grad=True)
    x.zero_()
    return value


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_f_may_change_its_argument_and_return_a_tensor_with_a_graph(pool):
    L = bq.Uniform(torch.zeros(2), torch.ones(2))
    with pool(2) as executor:
        results = [run(mutating, L, budget=6, batch_size=2, executor=e) for e in (None, executor)]
    for result in results:
        torch.testing.assert_close(result.values, result.nodes.sum(1).cos(), rtol=0, atol=1e-15)


class Stubborn(Exception):
    def __init__(self, code, text):
        super().__init__(f"{code} {text}")


def stubborn(x):
    if x[0] > 0.7:
        raise Stubborn(5, "cannot be unpickled")
    return wave(x)


def dying(x):
    return os._exit(1) if x[0] > 0.7 else wave(x)


@pytest.mark.parametrize(("f", "message"), [(stubborn, "Stubborn: 5"), (dying, "BrokenProcess")])
def test_trouble_in_a_worker_process_is_an_integrand_error(f, message):
    with ProcessPoolExecutor(2) as pool, pytest.raises(bq.IntegrandError, match=message) as caught:
        run(f, batch_size=2, executor=pool)
    assert np.array_equal(caught.value.values, wave(caught.value.nodes))
    if f is stubborn:
        assert "in stubborn" in "".join(traceback.format_exception(caught.value))


class Unreadable:
    def __reduce__(self):
        return int, ("not a number",)


def unreadable(x):
    return Unreadable() if x[0] > 0.7 else wave(x)


def test_a_value_that_cannot_be_unpickled_does_not_break_the_pool():
    with ProcessPoolExecutor(2) as pool:
        with pytest.raises(bq.IntegrandError, match="Unreadable, cannot be pickled and unpickled"):
            run(unreadable, batch_size=2, executor=pool)
        assert pool.submit(abs, -1).result() == 1


def wait_for(path):
    while not path.exists():
        time.sleep(0.02)


def die_when_told(folder, x):
    """One call succeeds, the next fails, and the later ones die once the run is stopping."""
    calls = len(list(folder.glob("call *")))
    (folder / f"call {calls}").touch()
    if calls < 2:
        return 1 / (1 - calls)
    wait_for(folder / "stopping")
    os._exit(1)


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_worker_may_die_while_calls_are_being_cancelled(tmp_path, monkeypatch):
    monkeypatch.setattr("tqdm.tqdm.write", lambda *text, **where: (tmp_path / "stopping").touch())

    class Held(ProcessPoolExecutor):
        """Starts on its calls only when it has all of them."""

        count = 0

        def submit(self, *arguments):
            if not self.count:
                super().submit(wait_for, tmp_path / "go")
            self.count += 1
            if self.count == 12:
                (tmp_path / "go").touch()
            return super().submit(*arguments)

    with Held(1) as pool, pytest.raises(bq.IntegrandError, match="ZeroDivisionError") as caught:
        run(partial(die_when_told, tmp_path), batch_size=12, executor=pool)
    assert caught.value.values.tolist() == [1.0]


def test_bad_executors_are_refused_before_a_checkpoint_is_made(tmp_path):
    with ProcessPoolExecutor(1) as processes:
        for executor, message in [
            (4, "Executor"),
            (ThreadPoolExecutor, "Ex"),
            (processes, "pickled"),
        ]:
            with pytest.raises(bq.InputError, match=message):
                run(lambda x: 0, batch_size=2, executor=executor, checkpoint=tmp_path / "run")
    assert not list(tmp_path.iterdir())
    with pytest.raises(bq.InputError, match="still open"):
        run(wave, batch_size=2, executor=processes)


def test_an_executor_with_batch_size_one_draws_a_warning():
    with ThreadPoolExecutor(4) as pool, pytest.warns(UserWarning, match="one call at a time"):
        run(wave, budget=2, executor=pool)


def test_ctrl_c_waits_for_the_end_of_an_uninterrupted_block():
    handler, steps = signal.getsignal(signal.SIGINT), []
    with pytest.raises(KeyboardInterrupt), uninterrupted():
        signal.raise_signal(signal.SIGINT)
        steps.append("finished")
    assert steps == ["finished"] and signal.getsignal(signal.SIGINT) is handler


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs SIGTERM")
def test_sigterm_ends_a_run_as_ctrl_c_does():
    f = Numbered({4: lambda x: signal.raise_signal(signal.SIGTERM)})
    with pytest.raises(KeyboardInterrupt, match="SIGTERM") as caught:
        run(f)
    assert np.array_equal(caught.value.nodes, f.points[:3])
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def default_sigterm(x):
    return float(signal.getsignal(signal.SIGTERM) == signal.SIG_DFL)


def test_workers_and_programs_with_a_handler_keep_their_own_sigterm():
    with ProcessPoolExecutor(2) as pool:
        assert run(default_sigterm, budget=2, batch_size=2, executor=pool).values.all()
    seen = []
    before = signal.signal(signal.SIGTERM, lambda *details: seen.append(1))
    try:
        result = run(lambda x: signal.raise_signal(signal.SIGTERM) or 1.0, budget=3)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert len(seen) == len(result.values) == 3
