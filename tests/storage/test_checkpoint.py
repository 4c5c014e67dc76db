import errno
import json
import os
import pickle
import shutil
import subprocess
import sys
import warnings
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import stats

import bayesquad as bq
from bayesquad.functionals.fingerprint import fingerprint
from bayesquad.running.ask_tell import tell
from bayesquad.running.ledger import Ledger, Subject
from bayesquad.running.values import ValueRules
from bayesquad.storage.checkpoint import same
from bayesquad.support.arrays import to_tensor

from .problems import Segment, every_kind

HERE = Path(__file__).parent
BOX = bq.Uniform([0, 0], [1, 1])
X, Y = [[0.1, 0.2], [0.3, 0.4], [0.5, 0.6]], [1.5, -2.25, 1e-300]


@pytest.fixture
def path(tmp_path):
    with bq.Study(BOX, checkpoint=tmp_path / "run.jsonl") as study:
        study.tell(X, Y)
    return tmp_path / "run.jsonl"


def refused(path, message, L=BOX):
    before = path.read_bytes()
    with pytest.raises(bq.InputError, match=message):
        bq.Study(L, checkpoint=path)
    return path.read_bytes() == before


def whole_lines(text):
    return [json.loads(line) for line in text.split("\n")[1:-1]]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
@pytest.mark.parametrize("workers", [pytest.param(0, marks=pytest.mark.own_seeds), 2])
def test_sigkill_at_any_moment_loses_and_repeats_nothing(workers, tmp_path):
    subprocess.run([sys.executable, HERE / "victim.py", tmp_path, str(workers)], check=True)
    attempts = json.loads((tmp_path / "report").read_text())
    assert [attempt["status"] for attempt in attempts] == [-9] * 6 + [0]
    before = []
    for attempt in attempts:
        after = whole_lines(attempt["file"])
        assert after[: len(before)] == before
        assert not any(row["x"] in attempt["calls"] for row in before)
        # Only the calls that were under way at the kill may be missing.
        assert len(attempt["calls"]) - (len(after) - len(before)) <= max(workers, 1)
        before = after
    nodes = np.array([row["x"] for row in before])
    assert len(np.unique(nodes, axis=0)) == len(nodes) == 24
    assert np.array_equal([row["y"] for row in before], np.cos(nodes.sum(1)))
    if not workers:
        unbroken = bq.integrate(lambda x: np.cos(x.sum()), BOX, budget=24)
        np.testing.assert_allclose(nodes, unbroken.nodes, rtol=0, atol=1e-12)


def test_a_run_resumes_with_any_budget_and_each_value_is_saved_before_the_next_call(tmp_path):
    path, held = tmp_path / "run", []

    def f(x):
        held.append(len(whole_lines(path.read_text())))
        return np.array([x[0], x[1] ** 2])

    first = bq.integrate(f, BOX, budget=5, batch_size=3, checkpoint=path)
    again = bq.integrate(f, BOX, budget=3, checkpoint=str(path))
    assert held == list(range(5)) and np.array_equal(first.mean, again.mean)
    longer = bq.integrate(f, bq.Uniform(torch.zeros(2), 1), budget=9, seed=1, checkpoint=path)
    assert held == list(range(9)) and np.array_equal(longer.values[:5], first.values)


def test_a_file_cut_at_any_byte_opens_with_its_whole_lines(path):
    content = path.read_bytes()
    header = content.index(b"\n")
    for size in [*range(0, header, 13), *range(header - 2, len(content))]:
        path.write_bytes(content[:size])
        count = content[header:size].count(b"}")
        with bq.Study(BOX, checkpoint=path) as study:
            assert study.values.tolist() == Y[:count]
            study.tell([0.9, 0.9], 4.0)
        assert [row["y"] for row in whole_lines(path.read_text())] == [*Y[:count], 4.0]


@pytest.mark.parametrize(
    "change",
    [
        lambda content: content + b"\0" * 100,
        lambda content: content + b"\n\n",
        lambda content: b"\xef\xbb\xbf" + content.replace(b"\n", b"\r\n"),
    ],
)
def test_a_power_cut_or_an_editor_does_no_harm(path, change):
    path.write_bytes(change(path.read_bytes()))
    for count in (3, 4):
        with bq.Study(BOX, checkpoint=path) as study:
            assert len(study) == count
            study.tell([0.9, 0.9], 4.0)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'"y": -2.25}', b'"y": -2.', "Line 3 .* damaged"),
        (b"[0.3, 0.4]", b"[0.3]", "Line 3 .* damaged"),
        (b"-2.25", b"null", "finite"),
        (b'"version": 1', b'"version": 3', "version 3.*Upgrade"),
        (b'"dim": 2', b'"dim" 2', "Line 1 .* damaged"),
        (b'{"format"', b"x,y", "not a bayesquad checkpoint"),
    ],
)
def test_a_damaged_or_foreign_file_is_left_untouched(path, old, new, message):
    path.write_bytes(path.read_bytes().replace(old, new))
    assert refused(path, message)


def test_another_problem_is_refused_and_even_a_torn_line_stays(path):
    path.write_bytes(path.read_bytes() + b'{"x": [0.')
    for other in (bq.Uniform([0, 0], [1, 2]), bq.Uniform(0, 1), bq.Gaussian([0, 0], 1)):
        assert refused(path, r"another problem: Uniform\(\[0, 0\], \[1, 1\]\)", other)


def test_fingerprints_tell_problems_apart_but_not_kinds_of_array():
    draws = np.random.default_rng(0).normal(size=(500, 2))
    prints = [
        json.loads(json.dumps(fingerprint(L)))
        for L in [
            *every_kind(),
            bq.Gaussian([0, 1], [[1, -0.5], [-0.5, 2]]),
            bq.Density(lambda x: 2 - x[:, 0], bq.Uniform([0, 0], [1, 2]), samples=64),
            bq.Derivative([0.5, 0.5], 0),
            Segment(3.0),
            bq.Uniform(1e9, 1e9 + 1),
            bq.Uniform(1e9, 1e9 + 2),
            bq.Empirical(draws),
            bq.Empirical(draws[:-1]),
            bq.Empirical(draws[:, ::-1]),
        ]
    ]
    assert np.array_equal([[same(a, b) for a in prints] for b in prints], np.eye(len(prints)))
    assert same(prints[-3], fingerprint(bq.Empirical(torch.tensor(draws).flip(0))))
    assert same(*(fingerprint(bq.Uniform(kind([0.1]), 0.7)) for kind in (list, torch.tensor)))


def test_a_function_of_another_name_draws_a_warning(tmp_path):
    bq.integrate(np.sum, BOX, budget=2, checkpoint=tmp_path / "run")
    with pytest.warns(UserWarning, match="started with the function sum, and goes on with prod"):
        bq.integrate(np.prod, BOX, budget=2, checkpoint=tmp_path / "run")


def defined(source):
    namespace = {}
    exec(source, namespace)
    return namespace["f"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("G * x", "G + x", "other code for f"),
        ("[0]", "[1]", "other code for f"),
        ("9.81", "1.62", "G = 9.81 in f, which has changed to 1.62"),
        ("n=2", "n=3", "n = 2 in f, which has changed to 3"),
        ("    return", "    'Words.'\n\n    # and more\n    return", None),
    ],
)
def test_a_function_that_is_known_to_have_changed_draws_a_warning(old, new, message, tmp_path):
    source = "G = 9.81\ndef f(x, n=2):\n    return G * x[0] ** n"
    bq.integrate(defined(source), BOX, budget=2, checkpoint=tmp_path / "run")
    with pytest.warns(UserWarning, match=message) if message else warnings.catch_warnings():
        if not message:
            warnings.simplefilter("error", UserWarning)
        bq.integrate(defined(source.replace(old, new)), BOX, budget=2, checkpoint=tmp_path / "run")


def test_a_function_that_states_another_identity_is_refused(tmp_path):
    def run(mesh):
        f = partial(np.sum)
        f.checkpoint_identity = {"mesh": mesh}
        return bq.integrate(f, BOX, budget=2, checkpoint=tmp_path / "run")

    assert run("coarse").mean == run("coarse").mean
    with pytest.raises(bq.InputError, match="another model.*coarse.*fine"):
        run("fine")


def test_swapped_or_other_input_names_are_refused(tmp_path):
    def named(*names):
        return bq.Independent(dict.fromkeys(names, stats.uniform()))

    with bq.Study(named("a", "b"), checkpoint=tmp_path / "run") as study:
        study.tell(X, Y)
    assert refused(tmp_path / "run", r"\['a', 'b'\], not \['b', 'a'\].*its order", named("b", "a"))
    assert refused(tmp_path / "run", r"not \['a', 'c'\]", named("a", "c"))
    assert len(bq.Study(named("a", "b"), checkpoint=tmp_path / "run")) == 3


def test_a_second_writer_is_refused_until_the_first_lets_go(path):
    first = bq.Study(BOX, checkpoint=path)
    assert refused(path, r"in this process.*close\(\)")
    code = "import sys; from bayesquad.storage import lock; lock.acquire(sys.argv[1])"
    other = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
    assert "in use by another process" in other.stderr
    with pytest.raises(bq.InputError, match="cannot be copied"):
        pickle.dumps(first)
    assert pickle.loads(pickle.dumps(first.estimate())).values.tolist() == Y
    first.close()
    with pytest.raises(bq.InputError, match="closed"):
        first.tell([0.9, 0.9], 1.0)
    second = bq.Study(BOX, checkpoint=path)
    second.cycle = second
    del second
    assert len(bq.Study(BOX, checkpoint=path)) == len(first) == 3


def test_a_failed_write_leaves_a_sound_file_and_the_value_on_the_error(path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space.*run.jsonl") as caught:
        bq.integrate(lambda x: 7.0, BOX, checkpoint=path)
    assert caught.value.values.tolist() == [*Y, 7.0] and path.read_bytes() == before


def test_a_disk_that_fills_in_the_middle_of_a_line_stops_the_run_with_one_line(path):
    resource = pytest.importorskip("resource")
    limits, size = resource.getrlimit(resource.RLIMIT_FSIZE), path.stat().st_size

    def f(x):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size + 100, limits[1]))
        return 7.0

    with pytest.raises(OSError, match="Free some space.*run.jsonl") as caught:
        try:
            bq.integrate(f, BOX, checkpoint=path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "\n" not in str(caught.value) and path.read_text().endswith("}\n")
    assert len(bq.Study(BOX, checkpoint=path)) == len(caught.value.values) - 1 > 3


@pytest.mark.skipif(sys.platform == "win32", reason="an open file cannot be deleted")
def test_a_deleted_checkpoint_is_noticed(path):
    with bq.Study(BOX, checkpoint=path) as study, pytest.raises(OSError, match="deleted"):
        path.unlink()
        study.tell([0.9, 0.9], 1.0)


def test_bad_paths(tmp_path):
    cases = [(True, "path of a file"), (tmp_path, "folder"), (tmp_path / "no" / "a", "no folder")]
    for checkpoint, message in cases:
        with pytest.raises(bq.InputError, match=message):
            bq.integrate(np.sum, BOX, checkpoint=checkpoint)


def lenient(path):
    """A ledger that takes any values, even infinite ones."""
    ledger = Ledger(bq.Uniform(0, 1), ValueRules(convert=to_tensor))
    ledger.resume(path, Subject({"bound": -np.inf}, "a test"))
    return ledger


@given(arrays(float, array_shapes(max_dims=3, max_side=3), elements=st.floats(allow_nan=False)))
def test_values_come_back_bit_for_bit_from_strict_json(tmp_path_factory, values):
    path = tmp_path_factory.mktemp("any") / "run"
    values.flat[0] = -np.inf
    with closing(lenient(path)) as ledger:
        tell(ledger, np.arange(len(values)), values)
    assert "Infinity" not in path.read_text()
    back = lenient(path).values
    assert back.shape == values.shape and back.tobytes() == values.tobytes()


@pytest.mark.own_seeds
def test_a_file_of_format_version_1_still_opens(tmp_path):
    path = shutil.copy(HERE / "version_1" / "checkpoint.jsonl", tmp_path)
    with bq.Study(sum(every_kind()), checkpoint=path) as study:
        assert study.nodes.tolist() == X
        assert study.values.tolist() == [[y, 2 * y] for y in Y]
        study.tell([0.7, 0.8], [1.0, 2.0])
        assert '"version": 1' in Path(path).read_text()
        study.fail([0.9, 0.9])
        assert '"version": 2' in Path(path).read_text()
    with bq.Study(sum(every_kind()), checkpoint=path) as study:
        assert len(study) == 4 and study.failed.tolist() == [[0.9, 0.9]]


def test_a_file_of_format_version_2_still_opens(tmp_path):
    path = shutil.copy(HERE / "version_2" / "checkpoint.jsonl", tmp_path)
    L = bq.Independent({"k": stats.uniform(), "mass": stats.uniform()})
    with bq.Study(L, checkpoint=path) as study:
        result = study.estimate()
    assert result.nodes.tolist() == X and result.failed.tolist() == [[0.9, 0.9]]
    assert result["load"].values.tolist() == Y
    assert result["wave"].values.tolist() == [[1, 2], [1j, 2], [3, -1 - 0.5j]]
