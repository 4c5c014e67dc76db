"""Other integrators, each as a function that returns a mean and a 95% half-width."""

import warnings

import numpy as np
from scipy import stats
from scipy.stats import qmc

EMUKIT_START = 16


def _values(problem, unit):
    return problem.f(problem.lower + unit * (problem.upper - problem.lower))


def _sobol(dim, n, seed):
    return qmc.Sobol(dim, rng=seed).random_base2(int(np.ceil(np.log2(n))))[:n]


def monte_carlo(problem, n, seed):
    values = _values(problem, np.random.default_rng(seed).random((n, len(problem.lower))))
    return values.mean(), stats.t.ppf(0.975, n - 1) * stats.sem(values)


def sobol(problem, n, seed):
    """One scrambling with all the calls, which is Sobol at its best. It has no error bar."""
    return _values(problem, _sobol(len(problem.lower), n, seed)).mean(), np.nan


def mapped_sobol(laws, f, n, seed):
    """Sobol points taken through each marginal's quantile function."""
    unit = _sobol(len(laws), n, seed)
    points = np.column_stack([law.ppf(column) for law, column in zip(laws, unit.T, strict=True)])
    return np.mean([f(point) for point in points]), np.nan


def emukit(problem, n, seed, kernel):
    """Emukit's sequential loop with its defaults, and a lengthscale per dimension.

    It gets the unit cube, Sobol starting points and standardised values.
    """
    import GPy
    from emukit.model_wrappers import gpy_quadrature_wrappers as wrappers
    from emukit.quadrature import kernels, loop, measures, methods

    dim = len(problem.lower)
    np.random.seed(seed)  # Emukit draws from the global generator
    x = _sobol(dim, EMUKIT_START, seed)
    y = _values(problem, x)[:, None]
    centre, scale = y.mean(), y.std() or 1.0
    y = (y - centre) / scale
    cube = measures.LebesgueMeasure.from_bounds([(0.0, 1.0)] * dim)
    if kernel == "RBF":
        base = GPy.kern.RBF(dim, lengthscale=[0.5] * dim, ARD=True)
        embedded = kernels.QuadratureRBFLebesgueMeasure(wrappers.RBFGPy(base), cube)
    else:
        wrapped = wrappers.ProductMatern52GPy(lengthscales=np.full(dim, 0.5), variance=1.0)
        base = wrapped.gpy_matern
        embedded = kernels.QuadratureProductMatern52LebesgueMeasure(wrapped, cube)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        process = wrappers.BaseGaussianProcessGPy(embedded, GPy.models.GPRegression(x, y, base))
        model = methods.VanillaBayesianQuadrature(process, x, y)
        loop.VanillaBayesianQuadratureLoop(model).run_loop(
            lambda x: (_values(problem, x)[:, None] - centre) / scale, n - EMUKIT_START
        )
        mean, variance = model.integrate()
    return centre + scale * mean, 1.96 * scale * np.sqrt(max(variance, 0.0))
