"""A functional of each kind. The files in version_1 were written for these: do not change them."""

import numpy as np
from scipy import stats

import bayesquad as bq


class Segment(bq.Functional):
    def __init__(self, length):
        super().__init__(2)
        self.length = length

    def discretize(self, n, seed):
        t = (np.arange(n) + (0.618 * seed + 0.5) % 1) / n
        return np.outer(t, [self.length, 1.0]), np.full(n, 1 / n)


def every_kind():
    return [
        bq.Uniform([0, 0], [1, 2]),
        bq.Lebesgue([0, 0], [1, 2]),
        bq.Gaussian([0, 1], [1, 2]),
        bq.Gaussian([0, 1], [[1, 0.5], [0.5, 2]]),
        bq.Independent([stats.gamma(2), stats.beta(2, 3)]),
        bq.Empirical([[0, 0], [1, 2], [0.5, 0.25]], [0.5, -0.25, 1]),
        bq.Sphere(2),
        bq.Density(lambda x: 1 + x[:, 0], bq.Uniform([0, 0], [1, 2]), samples=64),
        bq.PointValue([0.5, 0.5]),
        bq.Derivative([0.5, 0.5], 1),
        Segment(2.0),
    ]
