"""Other integrators, each as a function that returns a mean and a 95% half-width."""

import warnings

import numpy as np
from scipy import special, stats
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


def _standard(model):
    """Which inputs are uniform, and a map from the unit cube to those and to normal scores."""
    flat = np.array([law.dist.name == "uniform" for law in model.marginals])
    return flat, lambda unit: np.where(flat, unit, special.ndtri(unit))


def kriging_mean(model, n, seed):
    """OpenTURNS' Gaussian process on Sobol points: a constant, and a Matérn-5/2 kernel of highest
    likelihood with a lengthscale for each input. Its prediction is averaged over 2¹⁵ points."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    _, standard = _standard(model)
    unit = _sobol(model.dim, n, seed) + 2.0**-31
    x, y = standard(unit), model.f(model.from_unit(unit))[:, None]
    lengths = x.std(0) * model.dim**0.5
    constant = ot.ConstantBasisFactory(model.dim).build()
    fitter = ot.GaussianProcessFitter(
        x, (y - y.mean()) / y.std(), ot.MaternModel(lengths, [1.0], 2.5), constant
    )
    fitter.setOptimizationBounds(ot.Interval(lengths / 100, lengths * 100))
    fitter.run()
    regression = ot.GaussianProcessRegression(fitter.getResult())
    regression.run()
    many = standard(_sobol(model.dim, 2**15, seed) + 2.0**-31)
    return y.mean() + y.std() * np.mean(regression.getResult().getMetaModel()(many)), np.nan


def sparse_chaos(model, n, seed):
    """OpenTURNS' least-angle regression on Sobol points, of the degree that cross-validates best.

    It has Legendre polynomials for uniform inputs, and Hermite ones in the others' normal scores.
    Returns the expansion, and the map from the unit cube to its coordinates.
    """
    import openturns as ot

    flat, standard = _standard(model)
    law = ot.JointDistribution([ot.Uniform(0, 1) if one else ot.Normal() for one in flat])
    families = [ot.LegendreFactory() if one else ot.HermiteFactory() for one in flat]
    order = ot.HyperbolicAnisotropicEnumerateFunction(model.dim, 0.75)
    basis = ot.OrthogonalProductPolynomialFactory(families, order)
    unit, fits = _sobol(model.dim, n, seed) + 2.0**-31, []
    x, y = standard(unit), model.f(model.from_unit(unit))[:, None]
    for degree in (2, 4, 6, 9, 12) if model.dim <= 3 else range(1, 7):
        terms = ot.FixedStrategy(basis, order.getBasisSizeFromTotalDegree(degree))
        selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
        fit = ot.FunctionalChaosAlgorithm(x, y, law, terms, ot.LeastSquaresStrategy(selection))
        fit.run()
        fits.append(fit.getResult())
    return min(fits, key=lambda fit: min(fit.getErrorHistory())), standard


def chaos_mean(model, n, seed):
    import openturns as ot

    return ot.FunctionalChaosRandomVector(sparse_chaos(model, n, seed)[0]).getMean()[0], np.nan


def emukit(model, n, seed):
    """Emukit's sequential loop with its defaults, an RBF kernel and a lengthscale per dimension.

    It gets the unit cube of the inputs' quantiles, Sobol starting points and standardised values.
    """
    import GPy
    from emukit.model_wrappers import gpy_quadrature_wrappers as wrappers
    from emukit.quadrature import kernels, loop, measures, methods

    def f(unit):
        return model.f(model.from_unit(unit.clip(1e-4, 1 - 1e-4)))[:, None]

    dim = model.dim
    np.random.seed(seed)  # Emukit draws from the global generator
    x = _sobol(dim, EMUKIT_START, seed)
    y = f(x)
    centre, scale = y.mean(), y.std() or 1.0
    y = (y - centre) / scale
    cube = measures.LebesgueMeasure.from_bounds([(0.0, 1.0)] * dim)
    base = GPy.kern.RBF(dim, lengthscale=[0.5] * dim, ARD=True)
    embedded = kernels.QuadratureRBFLebesgueMeasure(wrappers.RBFGPy(base), cube)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        process = wrappers.BaseGaussianProcessGPy(embedded, GPy.models.GPRegression(x, y, base))
        method = methods.VanillaBayesianQuadrature(process, x, y)
        loop.VanillaBayesianQuadratureLoop(method).run_loop(
            lambda x: (f(x) - centre) / scale, n - EMUKIT_START
        )
        mean, variance = method.integrate()
    return centre + scale * mean, 1.96 * scale * np.sqrt(max(variance, 0.0))
