"""What `tell` takes, and how it clears pending points."""

import numpy as np
import pytest

import bayesquad as bq


@pytest.mark.parametrize(
    ("dim", "x", "y", "shape"),
    [
        (1, 0.5, 2.0, (1,)),
        (1, [0.5], 2.0, (1,)),
        (1, [0.5], [2.0], (1,)),
        (1, [0.5], [2.0, 3.0], (1, 2)),
        (1, 0.5, [2.0, 3.0], (1, 2)),
        (1, [0.5, 0.6], [2.0, 3.0], (2,)),
        (2, [0.5, 0.6], 2.0, (1,)),
        (2, [0.5, 0.6], [2.0, 3.0], (1, 2)),
        (2, [[0.5, 0.6]], 2.0, (1,)),
        (2, [[0.5, 0.6]], [2.0, 3.0], (1, 2)),
        (2, [[0.5, 0.6]], [[2.0, 3.0]], (1, 2)),
        (2, np.empty((0, 2)), [], (0,)),
    ],
)
def test_shapes_that_tell_takes(dim, x, y, shape):
    study = bq.Study(bq.Uniform([0] * dim, 1))
    study.tell(x, y)
    assert study.values.shape == shape
    assert study.nodes.shape == (shape[0], dim)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([[0.1, 0.2], [0.3, 0.4]], [1.0], "each of the 2 points"),
        ([0.1, 0.2, 0.3], [1.0, 2.0, 3.0], r"shape \(n, 2\)"),
        ([0.1, 0.2], np.nan, "finite"),
        ([0.1, 0.2], [1.0, 2.0], "Earlier values have shape"),
    ],
)
def test_a_refused_tell_records_nothing(x, y, message):
    study = bq.Study(bq.Uniform([0, 0], 1))
    study.tell([0.5, 0.5], 1.0)
    with pytest.raises(bq.InputError, match=message):
        study.tell(x, y)
    assert study.values.tolist() == [1.0]


@pytest.mark.parametrize("offset", [0, 1e6])
def test_rounded_points_are_cleared_and_strangers_clear_none(offset):
    study = bq.Study(bq.Uniform([offset, 0], [offset + 1, 1]))
    asked = study.ask(10)
    study.tell(asked[3] + [0.02, 0], 1.0)
    assert np.array_equal(study.pending, asked)
    study.tell(asked[:1:-1].round(4), np.arange(8.0))
    assert np.array_equal(study.pending, asked[:2])
