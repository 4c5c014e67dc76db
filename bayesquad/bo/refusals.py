"""The models whose posterior is not that of independent exact GPs, each with the reason."""

from __future__ import annotations

from botorch.models import MultiTaskGP
from botorch.models.higher_order_gp import HigherOrderGP
from botorch.models.latent_kronecker_gp import LatentKroneckerGP
from botorch.models.model import Model
from botorch.models.transforms.outcome import OutcomeTransform, StratifiedStandardize
from botorch.utils.transforms import is_ensemble
from gpytorch import kernels
from gpytorch.models import ApproximateGP, ExactGP
from torch.nn import Module, ModuleDict

from ..support.errors import InputError

_ONE_BY_ONE = "Fit a SingleTaskGP with several outputs, or a ModelListGP."

_PARTS: list[tuple[type | tuple[type, ...], str]] = [
    (
        (MultiTaskGP, HigherOrderGP, LatentKroneckerGP, kernels.MultitaskKernel, kernels.LCMKernel),
        f"whose outputs are correlated. {_ONE_BY_ONE}",
    ),
    (
        (kernels.InducingPointKernel, kernels.GridKernel),
        "whose predictions only approximate those of its kernel. Use its base_kernel.",
    ),
    (ApproximateGP, "whose posterior is variational, not exact. Fit a SingleTaskGP."),
    (StratifiedStandardize, "whose scale depends on the input. Use Standardize."),
]


def batch_error(shape: tuple[int, ...]) -> InputError:
    return InputError(
        f"model is a batch of GPs, of shape {tuple(shape)}, as a fantasy model is. Pass one GP at "
        f"a time. For several outputs: {_ONE_BY_ONE}"
    )


def multitask_error() -> InputError:
    return InputError(f"model is a multitask GP, whose outputs may be correlated. {_ONE_BY_ONE}")


def check_kind(model: object) -> None:
    """Raise an `InputError` unless `model` is an exact GP with affine outcome transforms."""
    for part in model.modules() if isinstance(model, Module) else ():
        described = f"model {'is' if part is model else 'has'} a {type(part).__name__}"
        if isinstance(part, Model) and is_ensemble(part):
            raise InputError(
                f"{described}, an ensemble whose posterior is a mixture, not one GP. Fit a "
                "SingleTaskGP, or build one for each set of hyperparameters."
            )
        for kinds, reason in _PARTS:
            if isinstance(part, kinds):
                raise InputError(f"{described}, {reason}")
        if isinstance(part, ModuleDict):  # a chain, whose links have their turn
            continue
        if isinstance(part, OutcomeTransform) and not part._is_linear:
            raise InputError(
                f"{described} outcome transform, which is not affine: f is then not Gaussian, and "
                "its integral is not the transformed integral. Fit with Standardize alone; for "
                "the integral of a likelihood, see bayesquad.evidence."
            )
        if getattr(part, "is_one_to_many", False) and getattr(part, "transform_on_eval", True):
            raise InputError(
                f"{described} input transform, which turns one point into several. Drop it: "
                "MarginalModel averages over uncertain inputs."
            )
    if not isinstance(model, ExactGP):
        raise InputError(
            "model must be an exact GP, such as a SingleTaskGP, a ModelListGP or a "
            f"gpytorch.models.ExactGP, not a {type(model).__name__}."
        )
    if len(model.train_inputs or ()) > 1:
        raise InputError(
            "model takes several tensors of inputs. Join them into one, and give each kernel its "
            "columns with active_dims."
        )
