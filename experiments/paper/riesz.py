"""Points of least Riesz 2-energy on the sphere."""

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import pdist, squareform


def onto_sphere(points):
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def energy(flat):
    """Σ_{i<j} ‖xᵢ − xⱼ‖⁻² of the vectors in `flat`, scaled to length 1, and its gradient."""
    free = flat.reshape(-1, 3)
    x = onto_sphere(free)
    terms = 1 / pdist(x, "sqeuclidean")
    push = 2 * squareform(terms**2) @ x
    tangent = push - x * np.sum(push * x, axis=1, keepdims=True)
    return terms.sum(), (tangent / np.linalg.norm(free, axis=1, keepdims=True)).ravel()


def riesz_points(n):
    """A local minimum of the energy, reached from the Fibonacci spiral."""
    height, turn = 1 - (2 * np.arange(n) + 1) / n, np.pi * (3 - np.sqrt(5)) * np.arange(n)
    ring = np.sqrt(1 - height**2)
    start = np.stack([ring * np.cos(turn), ring * np.sin(turn), height], axis=1)
    options = {"ftol": 1e-13, "maxiter": 2000}
    found = minimize(energy, start.ravel(), jac=True, method="L-BFGS-B", options=options)
    return onto_sphere(found.x.reshape(n, 3))
