"""CO2 injected into an aquifer: the Buckley-Leverett solution of φ S_t + (Q/r) f(S)_r = 0.

The benchmark is that of Köppel et al., Computational Geosciences 23, 339-354 (2019). The offset
of Q and both permeabilities are inferred from its published outputs.
"""

import numpy as np
from scipy.optimize.elementwise import find_root

RADII = np.linspace(0, 250, 250)
SECONDS = 100 * 86_400
AT_WELL, RESIDUAL_GAS = 0.8, 0.05
GAS_VISCOSITY, BRINE_VISCOSITY = 3.95e-5, 2.535e-4

BETAS = ((4.0, 2.0), (1.25, 1.25), (2.39, 8.86))
"""Beta laws of θ₁, θ₂ and the porosity, fitted to the benchmark's inputs."""


def from_betas(draws):
    """θ from `(n, 3)` values of θ₁, θ₂ and the porosity."""
    return (draws - [0, 0, 0.1]) / [1, 1, 0.2]


def fitted_inputs(count, seed):
    return from_betas(np.random.default_rng(seed).beta(*np.transpose(BETAS), size=(count, 3)))


def physical(theta):
    """The injection rate Q, the permeabilities' exponent and the porosity φ."""
    return 6.4364e-5 * (0.5 + theta[:, 0]), 2 + 2 * theta[:, 1], 0.1 + 0.2 * theta[:, 2]


def flow(s, exponent):
    """f(S), the gas's share of the flow."""
    gas = (np.maximum(s - RESIDUAL_GAS, 0) / (1 - RESIDUAL_GAS)) ** exponent / GAS_VISCOSITY
    return gas / (gas + ((1 - s) / AT_WELL) ** exponent / BRINE_VISCOSITY)


def speed(s, exponent):
    """f′(S)."""
    share = flow(s, exponent)
    return exponent * share * (1 - share) * (1 / (s - RESIDUAL_GAS) + 1 / (1 - s))


def saturation(theta):
    """The gas saturation in each cell after 100 days: `(n, 3)` to `(n, 250)`."""
    rate, exponent, porosity = (column[:, None] for column in physical(theta))
    # The front is a shock, down to 0 from the saturation that maximises f(S) / S.
    bracket = (RESIDUAL_GAS + 1e-3, AT_WELL)
    front = find_root(lambda s, n: speed(s, n) - flow(s, n) / s, bracket, args=(exponent,)).x
    xi = porosity * RADII**2 / (2 * rate * SECONDS)
    full = xi <= speed(AT_WELL, exponent)
    rows, cells = np.nonzero(~full & (xi < speed(front, exponent)))
    result = np.where(full, AT_WELL, 0.0)
    result[rows, cells] = find_root(
        lambda s, n, target: speed(s, n) - target,
        (front[rows, 0], AT_WELL),
        args=(exponent[rows, 0], xi[rows, cells]),
    ).x
    return result
