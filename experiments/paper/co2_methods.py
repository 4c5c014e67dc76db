"""Ways to estimate the mean and sd of the CO2 model's cells. Each gives `2 x 250` moments."""

import math
from importlib.util import find_spec

import numpy as np
import torch
from co2_model import BETAS, from_betas, saturation

HAS_CHAOSPY = find_spec("chaospy") is not None


def moments(values, weights=None):
    """Signed weights can make a variance negative: it then counts as 0."""
    weights = np.full(len(values), 1 / len(values)) if weights is None else weights
    mean = weights @ values
    return np.stack([mean, np.sqrt(np.maximum(weights @ values**2 - mean**2, 0))])


def errors(found, reference):
    """The paper's measure, ‖·‖₂ / 250, for the mean and the sd."""
    return np.linalg.norm(found - reference, axis=-1) / reference.shape[-1]


def by_rule(rule, outputs):
    return moments(outputs[rule.indices], rule.weights)


def by_interpolation(kernel, inputs, outputs, rows):
    """The moments, over all inputs, of the kernel interpolant of the runs in `rows`."""
    with torch.no_grad():
        cross = kernel(torch.from_numpy(inputs), torch.from_numpy(inputs[rows])).to_dense().numpy()
    return moments(cross @ np.linalg.solve(cross[rows], outputs[rows]))


def _law():
    import chaospy

    return chaospy.J(*(chaospy.Beta(a, b) for a, b in BETAS))


def chaos_basis(inputs, runs):
    """chaospy's polynomials at the inputs, of the highest degree with two runs for each term."""
    import chaospy

    degree = max(p for p in range(runs) if 2 * math.comb(p + 3, 3) <= runs)
    law, axes = _law(), (inputs * [1, 1, 0.2] + [0, 0, 0.1]).T
    factors = [chaospy.generate_expansion(degree, law[k], normed=True)(axes[k]) for k in range(3)]
    powers = chaospy.glexindex(degree + 1, dimensions=3).T
    return np.prod([factor[power] for factor, power in zip(factors, powers, strict=True)], 0).T


def by_chaos(basis, outputs, runs, seeds):
    """The moments, over all inputs, of a polynomial chaos fitted to `runs` runs, for each seed.

    Least squares on uniformly drawn runs diverges in the inputs' long tail. So runs are drawn
    in proportion to their leverage, and weighted by its inverse.
    """
    orthonormal = np.linalg.qr(basis)[0]
    leverage = np.sum(orthonormal**2, axis=1)
    for rng in map(np.random.default_rng, seeds):
        rows = rng.choice(len(basis), runs, replace=False, p=leverage / leverage.sum())
        root = leverage[rows, None] ** -0.5
        fitted = np.linalg.lstsq(root * orthonormal[rows], root * outputs[rows], rcond=None)[0]
        yield moments(orthonormal @ fitted)


def by_gauss_grid(order, sparse):
    """The number of runs, and the moments, of chaospy's Gauss rule for the fitted laws."""
    import chaospy

    nodes, weights = chaospy.generate_quadrature(order, _law(), rule="gaussian", sparse=sparse)
    return len(weights), moments(saturation(from_betas(nodes.T)), weights)
