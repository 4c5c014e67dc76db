"""Kernels and reference quadratures that share no code with the package."""

import re
from pathlib import Path

import gpytorch
import numpy as np
import pytest
import torch
from scipy.special import roots_legendre

import bayesquad as bq

ROOT = Path(__file__).resolve().parents[1]
K = gpytorch.kernels
FAMILIES = {
    "rbf": K.RBFKernel,
    "matern12": lambda **options: K.MaternKernel(nu=0.5, **options),
    "matern32": lambda **options: K.MaternKernel(nu=1.5, **options),
    "matern52": lambda **options: K.MaternKernel(nu=2.5, **options),
    "rq": K.RQKernel,
    "product12": lambda **options: bq.ProductMatern(0.5, **options),
    "product32": lambda **options: bq.ProductMatern(1.5, **options),
    "product52": lambda **options: bq.ProductMatern(2.5, **options),
}


def tensor(value):
    return torch.as_tensor(np.asarray(value, dtype=float))


def same_error(expected, size, rel=1e-6):
    """Compares error bars, as far as float64 resolves them for an f of this size.

    An error bar is the root of a difference of squares. Below about 1e-7 of the prior's size its
    digits are rounding noise, which differs from one processor to the next.
    """
    return pytest.approx(expected, rel=rel, abs=1e-7 * size)


def make_kernel(family, lengthscale, scale=None, **options):
    lengths = tensor(lengthscale)
    kernel = FAMILIES[family](ard_num_dims=len(lengths) if lengths.ndim else None, **options)
    kernel.double().lengthscale = lengths
    if scale is None:
        return kernel
    scaled = K.ScaleKernel(kernel).double()
    scaled.outputscale = tensor(scale)
    return scaled


def dense(kernel, x, y=None):
    """GPyTorch's own kernel matrix."""
    with torch.no_grad():
        return kernel(tensor(x), tensor(x if y is None else y)).to_dense().numpy()


def at_offsets(family, kernel, offsets):
    """A kernel's textbook formula at `... x d` differences."""
    scaled = np.abs(offsets) / kernel.lengthscale.detach().numpy()[0]
    r = scaled if family.startswith("product") else np.linalg.norm(scaled, axis=-1, keepdims=True)
    if family == "rbf":
        values = np.exp(-(r**2) / 2)
    elif family == "rq":
        values = np.exp(-kernel.alpha.item() * np.log1p(r**2 / (2 * kernel.alpha.item())))
    else:
        t = np.sqrt(int(family[-2])) * r
        values = {"1": 1, "3": 1 + t, "5": 1 + t + t**2 / 3}[family[-2]] * np.exp(-t)
    return values.prod(-1)


def graded_rule(low, high, kinks=(), levels=26, order=10, pieces=1):
    """A composite Gauss rule on [low, high] whose panels shrink towards each kink."""
    steps = (high - low) * 2.0 ** -np.arange(levels)
    edges = [np.linspace(low, high, pieces + 1)]
    edges += [kink + np.concatenate([[0], steps, -steps]) for kink in kinks]
    edges = np.unique(np.concatenate(edges).clip(low, high))
    points, weights = roots_legendre(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (points + 1)).ravel(), (half * weights).ravel()


def product_rule(*rules):
    points = np.stack(np.meshgrid(*(rule[0] for rule in rules), indexing="ij"), -1)
    weights = np.prod(np.meshgrid(*(rule[1] for rule in rules), indexing="ij"), 0)
    return points.reshape(-1, len(rules)), weights.ravel()


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def for_most_seeds(check, count=3):
    """`check(seed)` must pass for more than half of `count` seeds. It stops once that is settled.

    This is for claims that fail on a rare path, such as that a 95% interval holds.
    """
    failures = []
    for seed in range(count):
        try:
            check(seed)
        except AssertionError as failure:
            failures.append(failure)
        if len(failures) > (count - 1) // 2:
            raise failures[0]
        if seed + 1 - len(failures) > count // 2:
            return


def holds(result, truth):
    """Whether every 95% interval of the result holds its true value."""
    low, high = result.interval()
    return np.all((low <= truth) & (truth <= high))
