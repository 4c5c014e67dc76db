"""The kernel and the greedy settings of Santin, Karvonen and Haasdonk, section 7."""

import math

import gpytorch
import numpy as np
import torch

import bayesquad as bq

SAMPLES = 10_000
SLOPES = (-0.5, -1.75, -2.0)
"""The proven greedy rate, and −τ/d for this kernel's τ = 3.5 and for the paper's τ = 4."""

FIT_FROM = 25
"""Slopes are fitted from this many nodes on, past the first steep phase."""


def matern(gamma=1.0):
    """exp(−γr) (3 + 3γr + (γr)²), which is three times Matérn-5/2."""
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(nu=2.5)).double()
    # GPyTorch would pass a plain number through float32.
    kernel.base_kernel.lengthscale = torch.tensor(math.sqrt(5) / gamma, dtype=torch.float64)
    kernel.outputscale = torch.tensor(3.0, dtype=torch.float64)
    return kernel


def grid(side):
    """`side` × `side` equally spaced points on the unit square, edges included."""
    ticks = np.linspace(0, 1, side)
    return np.stack(np.meshgrid(ticks, ticks), -1).reshape(-1, 2)


def monte_carlo(density, points):
    """The sum against which the paper measures errors. `bq.Density` would add its own error."""
    weights = density(points) / len(points)
    return bq.Empirical(points[weights != 0], weights[weights != 0])


def on_square(density, seed):
    return monte_carlo(density, np.random.default_rng(seed).random((SAMPLES, 2)))


def greedy(L, candidates):
    """The paper's run: 500 nodes, or a largest residual below 1e-12."""
    return bq.greedy_rule(L, matern(), 500, candidates=candidates, residual_tol=1e-12)


def on_grids(L, sides):
    return [bq.optimal_rule(L, matern(), grid(side)) for side in sides]


def slope(rules):
    """The least-squares exponent of error against nodes, for one nested rule or a list."""
    if isinstance(rules, bq.Rule):
        n = np.geomspace(FIT_FROM, len(rules), 20).round().astype(int)
        errors = rules.errors[n - 1]
    else:
        n, errors = np.array([(len(r), r.worst_case_error) for r in rules if len(r) >= FIT_FROM]).T
    return np.polyfit(np.log(n), np.log(errors), 1)[0]
