"""Bayesian quadrature on PyTorch, GPyTorch and BoTorch."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

# Each name is imported on first use, so that `import bayesquad` loads nothing heavy.
_MODULES = {
    "AccuracyWarning": "support.errors",
    "Density": "functionals.density",
    "Derivative": "functionals.pointwise",
    "Embedding": "embeddings.public",
    "Empirical": "functionals.empirical",
    "Estimate": "estimates.estimate",
    "Evidence": "model_evidence.result",
    "Functional": "functionals.base",
    "Gaussian": "functionals.gaussian",
    "Independent": "functionals.independent",
    "InputError": "support.errors",
    "IntegrandError": "support.errors",
    "Lebesgue": "functionals.box",
    "MarginalModel": "bo.marginal",
    "PointValue": "functionals.pointwise",
    "ProductMatern": "kernels.modules",
    "Rule": "rules.rule",
    "SequentialBQ": "bo.acquisition",
    "Sphere": "functionals.sphere",
    "Study": "sequential.study",
    "Uniform": "functionals.box",
    "embed": "embeddings.public",
    "estimate": "sequential.integration",
    "evidence": "model_evidence.run",
    "greedy_rule": "rules.greedy",
    "integrate": "sequential.integration",
    "integrate_model": "bo.integral",
    "optimal_rule": "rules.optimal",
    "refine": "rules.refinement",
    "register_embedding": "embeddings.public",
    "worst_case_error": "rules.optimal",
}

__all__ = sorted(_MODULES)

if TYPE_CHECKING:
    from . import plots as plots
    from .bo.acquisition import SequentialBQ as SequentialBQ
    from .bo.integral import integrate_model as integrate_model
    from .bo.marginal import MarginalModel as MarginalModel
    from .embeddings.public import Embedding as Embedding
    from .embeddings.public import embed as embed
    from .embeddings.public import register_embedding as register_embedding
    from .estimates.estimate import Estimate as Estimate
    from .functionals.base import Functional as Functional
    from .functionals.box import Lebesgue as Lebesgue
    from .functionals.box import Uniform as Uniform
    from .functionals.density import Density as Density
    from .functionals.empirical import Empirical as Empirical
    from .functionals.gaussian import Gaussian as Gaussian
    from .functionals.independent import Independent as Independent
    from .functionals.pointwise import Derivative as Derivative
    from .functionals.pointwise import PointValue as PointValue
    from .functionals.sphere import Sphere as Sphere
    from .kernels.modules import ProductMatern as ProductMatern
    from .model_evidence.result import Evidence as Evidence
    from .model_evidence.run import evidence as evidence
    from .rules.greedy import greedy_rule as greedy_rule
    from .rules.optimal import optimal_rule as optimal_rule
    from .rules.optimal import worst_case_error as worst_case_error
    from .rules.refinement import refine as refine
    from .rules.rule import Rule as Rule
    from .sequential.integration import estimate as estimate
    from .sequential.integration import integrate as integrate
    from .sequential.study import Study as Study
    from .support.errors import AccuracyWarning as AccuracyWarning
    from .support.errors import InputError as InputError
    from .support.errors import IntegrandError as IntegrandError
else:

    def __getattr__(name: str) -> object:
        if name == "plots":
            return import_module(".plots", __name__)
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(f".{_MODULES[name]}", __name__), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "plots", "__version__"]
