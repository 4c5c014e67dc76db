"""Models from the uncertainty literature, with their input laws, from the package UQTestFuns.

In the order of their names, every other one from the first was used in development. The others
are run only to report.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from gpytorch.kernels import ScaleKernel
from scipy import stats
from scipy.stats import qmc

import bayesquad as bq

REFERENCES = Path(__file__).resolve().parents[2] / "results" / "published"
FREE_DIMENSION = 6
LEFT_OUT = ("Genz", "CoffeeCup", "SolarCell", "LinkletterInert")
"""Our own test families, two models that solve equations numerically, and a constant."""


class _TruncatedGumbel(stats.rv_continuous):
    def _ends(self):
        return stats.gumbel_r.cdf([self.a, self.b])

    def _pdf(self, x):
        return stats.gumbel_r.pdf(x) / np.ptp(self._ends())

    def _cdf(self, x):
        return (stats.gumbel_r.cdf(x) - self._ends()[0]) / np.ptp(self._ends())

    def _ppf(self, p):
        return stats.gumbel_r.ppf(self._ends()[0] + p * np.ptp(self._ends()))


LAWS = {
    "uniform": lambda a, b: stats.uniform(a, b - a),
    "normal": stats.norm,
    "lognormal": lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    "gumbel": stats.gumbel_r,
    "triangular": lambda a, b, c: stats.triang((c - a) / (b - a), a, b - a),
    "trunc-normal": lambda m, s, a, b: stats.truncnorm((a - m) / s, (b - m) / s, m, s),
    "trunc-gumbel": lambda m, s, a, b: _TruncatedGumbel(a=(a - m) / s, b=(b - m) / s)(m, s),
}


@dataclass(frozen=True)
class Model:
    """`f` maps `(n, d)` points to `(n,)` values. `marginals` are frozen SciPy distributions."""

    name: str
    f: Callable[[np.ndarray], np.ndarray]
    marginals: tuple
    sets: int = 8

    @property
    def dim(self) -> int:
        return len(self.marginals)

    @property
    def measure(self) -> bq.Independent:
        return bq.Independent(self.marginals)

    def sobol(self, n: int, seed: int) -> np.ndarray:
        """The first `n` scrambled Sobol points under the input laws."""
        cube = qmc.Sobol(self.dim, rng=seed).random_base2((n - 1).bit_length())[:n] + 2.0**-31
        return self.from_unit(cube)

    def from_unit(self, cube: np.ndarray) -> np.ndarray:
        return np.column_stack([law.ppf(u) for law, u in zip(self.marginals, cube.T, strict=True)])

    def _moments(self) -> np.ndarray:
        """The output's mean and variance on each of `sets` scrambled Sobol sets of 2¹⁸ points."""
        # A few values stand in the name, so a function that has changed gets a new reference.
        probe = np.abs(self.f(self.sobol(16, 0))).sum()
        path = REFERENCES / f"{self.name}-{probe:.8e}-sets.json"
        if not path.exists():
            values = [self.f(self.sobol(2**18, 1000 + seed)) for seed in range(self.sets)]
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps([[part.mean(), part.var()] for part in values]))
        return np.array(json.loads(path.read_text())).T

    def reference(self) -> tuple[float, float]:
        """The output's mean and sd."""
        means, variances = self._moments()
        return float(means.mean()), float(variances.mean() + means.var()) ** 0.5

    def reference_error(self) -> float:
        """The standard error of that mean."""
        return float(stats.sem(self._moments()[0]))


def names(half: str | None = None) -> list[str]:
    """Of all the models, or of the half "develop" or "report"."""
    import uqtestfuns

    found = sorted(uqtestfuns.list_functions(tabulate=False))
    found = [name for name in found if not name.startswith(LEFT_OUT)]
    return found if half is None else found[("develop", "report").index(half) :: 2]


@cache
def model(name: str) -> Model:
    import uqtestfuns

    try:
        function = getattr(uqtestfuns, name)(input_dimension=FREE_DIMENSION)
    except (TypeError, ValueError):  # its dimension is fixed
        function = getattr(uqtestfuns, name)()
    inputs = function.prob_input.marginals
    lower, upper = np.array([[law.lower, law.upper] for law in inputs]).T
    marginals = tuple(LAWS[law.distribution](*law.parameters) for law in inputs)
    # The package refuses points outside the supports, even by rounding.
    return Model(name, lambda x: function(np.clip(np.atleast_2d(x), lower, upper)), marginals)


KINDS = ("default", "noisy", "tuned", "fixed")


def integrated(model: Model, kind: str, budget: int, seed: int) -> bq.Estimate:
    """The default call; with noise; or with a user's Matérn kernel, fitted or fixed at a guess."""
    f, options, rng = model.f, {}, np.random.default_rng(seed)
    if kind == "noisy":
        sd = rng.choice([0.02, 0.2]) * model.reference()[1]
        options = {"noise": sd**2 if rng.random() < 0.5 else "fit"}

        def f(x):
            return model.f(x) + sd * rng.normal(size=len(x))

    elif kind != "default":
        kernel = bq.ProductMatern(2.5, ard_num_dims=model.dim).double()
        sds = model.sobol(256, 0).std(0)
        kernel.lengthscale = torch.from_numpy(sds * (3 * model.dim) ** 0.5)
        kernel = ScaleKernel(kernel).double()
        kernel.outputscale = torch.tensor(model.reference()[1] ** 2, dtype=torch.float64)
        options = {"kernel": kernel, "fit": kind == "tuned"}
    return bq.integrate(
        f, model.measure, budget=budget, seed=seed, vectorized=True, progress=False, **options
    )


def ablations(whole: bq.Estimate, model: Model) -> dict[str, Callable[[], bq.Estimate]]:
    """Estimates from the same nodes, with each component of the model left out in turn."""
    from bayesquad.models.default import COMPONENTS

    def without(component: str) -> bq.Estimate:
        others = {key: fit for key, fit in COMPONENTS.items() if key != component}
        with mock.patch.dict(COMPONENTS, others, clear=True):
            return bq.estimate(whole.nodes, whole.values, model.measure)

    each = {f"without {component}": partial(without, component) for component in COMPONENTS}
    return {"all components": lambda: whole} | each
