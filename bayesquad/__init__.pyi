# The public names. `__init__.py` reads this list, and imports each name on first use.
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
from .functionals.copula import Copula as Copula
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
from .rules.optimal import optimal_rule as optimal_rule
from .rules.optimal import worst_case_error as worst_case_error
from .rules.refinement import refine as refine
from .rules.rule import Rule as Rule
from .rules.selection import greedy_rule as greedy_rule
from .sequential.integration import estimate as estimate
from .sequential.integration import integrate as integrate
from .sequential.study import Study as Study
from .support.errors import AccuracyWarning as AccuracyWarning
from .support.errors import InputError as InputError
from .support.errors import IntegrandError as IntegrandError

__version__: str
