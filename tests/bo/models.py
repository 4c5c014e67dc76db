"""Real models of every kind, and references that use only a model's own posterior."""

import warnings

import gpytorch
import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import input as inputs
from botorch.models.transforms import outcome as outcomes
from gpytorch.means import LinearMean, ZeroMean
from scipy.special import roots_hermitenorm

import bayesquad as bq
from tests.support import K, graded_rule, make_kernel, product_rule, tensor

BOUNDS = tensor([[-1.0, 10.0], [2.0, 14.0]])
BOX = bq.Uniform(*BOUNDS)


def data(n=14, outputs=1, seed=0):
    x = torch.lerp(*BOUNDS, tensor(np.random.default_rng(seed).random((n, 2))))
    y = [50 + 7 * (j + 1) * (x[:, 0] * (1 + j)).sin() * (x[:, 1] / 2).cos() for j in range(outputs)]
    return x, torch.stack(y, -1)


def normalize(**options):
    return inputs.Normalize(2, bounds=BOUNDS, **options)


def single(n=14, outputs=1, seed=0, **options):
    """A SingleTaskGP with every parameter moved off its default."""
    options.setdefault("input_transform", normalize())
    with warnings.catch_warnings(), torch.random.fork_rng():
        warnings.simplefilter("ignore")
        torch.manual_seed(seed)
        model = SingleTaskGP(*data(n, outputs, seed), **options)
        for parameter in model.parameters():
            parameter.data *= 0.8 + 0.4 * torch.rand_like(parameter)
        for parameter in model.mean_module.parameters():
            parameter.data = torch.rand_like(parameter) - 0.3
    return model


def fitted():
    model = SingleTaskGP(*data(), input_transform=inputs.Normalize(2))
    fit_gpytorch_mll(gpytorch.ExactMarginalLogLikelihood(model.likelihood, model))
    return model


class Plain(gpytorch.models.ExactGP):
    """A GPyTorch model whose modules have names of their own."""

    def __init__(self, x, y, before=lambda x: x, kernel=None):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.trend, self.before = gpytorch.means.ConstantMean(), before
        self.decoy = K.PeriodicKernel()
        self.wiggle = kernel or make_kernel("rbf", [0.9, 1.5], 20.0)
        self.double()
        self.trend.constant, self.likelihood.noise = tensor(48.0), tensor(0.01)

    def forward(self, x):
        z = self.before(x)
        return gpytorch.distributions.MultivariateNormal(self.trend(z), self.wiggle(z))


def plain(cls=Plain, **options):
    x, y = data()
    return cls(x, y[:, 0], **options)


class Bowl(gpytorch.means.Mean):
    def forward(self, x):
        return (x[..., 0] * x[..., 1]).exp() - x[..., 0] ** 2


def conditioned(model, **options):
    x, y = data(3, model.num_outputs, seed=5)
    model.posterior(x)
    return model.condition_on_observations(x, y, **options)


def known_noise(outputs=1, **options):
    noise = tensor(np.geomspace(0.01, 1, 14 * outputs)).reshape(14, outputs)
    return single(outputs=outputs, train_Yvar=noise, **options)


def noiseless():
    exact = gpytorch.constraints.Positive(transform=None)
    likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=exact).double()
    likelihood.noise = tensor(0.0)
    return likelihood


def extra_noise():
    noise = tensor(np.geomspace(0.001, 0.1, 14))
    return single(likelihood=gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise, True))


def off_in_training():
    x, y = data()
    return SingleTaskGP(normalize()(x), y, input_transform=normalize(transform_on_train=False))


def on(axis, family, lengthscale):
    return make_kernel(family, lengthscale, active_dims=[axis])


def batched_kernel():
    two = torch.Size([2])
    first = K.ScaleKernel(K.RBFKernel(active_dims=[1], batch_shape=two), batch_shape=two)
    return first + K.ScaleKernel(make_kernel("rbf", [0.4, 0.6]), batch_shape=two)


def warped():
    warp = inputs.Warp(2, [0], bounds=tensor([[-1.5], [2.5]]))
    warp.concentration0.data += 0.7
    chain = inputs.ChainedInputTransform(first=warp, second=normalize(indices=[1]))
    return single(input_transform=chain)


# Models with an exact embedding on boxes.
EXACT = {
    "default": lambda: single(input_transform=None),
    "fitted": fitted,
    "train mode": lambda: single().train(),
    "eval mode": lambda: single().eval(),
    "learned bounds": lambda: single(input_transform=inputs.Normalize(2)),
    "some columns normalised": lambda: single(input_transform=normalize(indices=[1])),
    "standardised inputs": lambda: single(input_transform=inputs.InputStandardize(2)),
    "chained inputs": lambda: single(
        input_transform=inputs.ChainedInputTransform(a=normalize(), b=inputs.InputStandardize(2))
    ),
    "filtered inputs": lambda: single(
        input_transform=inputs.ChainedInputTransform(
            a=normalize(), b=inputs.FilterFeatures(torch.tensor([1]))
        )
    ),
    "transform off in training": off_in_training,
    "no outcome transform": lambda: single(outcome_transform=None),
    "chained outcomes": lambda: single(
        outcome_transform=outcomes.ChainedOutcomeTransform(
            a=outcomes.Standardize(1), b=outcomes.Standardize(1)
        )
    ),
    "known noise": known_noise,
    "known and learned noise": extra_noise,
    "zero mean": lambda: single(mean_module=ZeroMean()),
    "linear mean": lambda: single(mean_module=LinearMean(2)),
    "two outputs": lambda: single(outputs=2),
    "two outputs, known noise": lambda: known_noise(2),
    "two outputs, one kernel": lambda: single(outputs=2, covar_module=make_kernel("rbf", 0.4)),
    "two outputs, batched sum": lambda: single(outputs=2, covar_module=batched_kernel()),
    "list": lambda: ModelListGP(single(), single(9, seed=1, mean_module=LinearMean(2))),
    "conditioned": lambda: conditioned(single()),
    "conditioned, two outputs": lambda: conditioned(single(outputs=2)),
    "one point": lambda: single(1),
    "no points": lambda: single(0, outcome_transform=None),
    "plain": plain,
    "plain, scaling in forward": lambda: plain(before=lambda x: (x - 3) / 1.5),
    "matern": lambda: single(covar_module=make_kernel("matern52", [0.7, 0.9], 1.5)),
    "product matern": lambda: single(covar_module=make_kernel("product52", [0.7, 0.9])),
    "rq": lambda: single(covar_module=make_kernel("rq", [0.5, 0.6])),
    "active dims": lambda: single(covar_module=K.ScaleKernel(on(1, "rbf", 0.3))),
    "sum": lambda: single(covar_module=make_kernel("rbf", 0.4) + K.LinearKernel() + on(0, "rq", 1)),
    "product": lambda: single(covar_module=on(0, "rbf", 0.3) * on(1, "rq", 0.5)),
    "overlapping product": lambda: single(covar_module=make_kernel("rq", 0.8) * on(1, "rbf", 0.5)),
}

# Models that need a cubature.
NUMERICAL = {
    "custom mean": lambda: single(mean_module=Bowl()),
    "log input": lambda: single(
        input_transform=inputs.ChainedInputTransform(a=inputs.Log10([1]), b=inputs.Normalize(2))
    ),
    "warped input": warped,
    "polynomial kernel": lambda: single(covar_module=K.PolynomialKernel(3) + on(0, "rbf", 0.3)),
    "plain, bending in forward": lambda: plain(before=lambda x: x + 0.3 * x.flip(-1).sin()),
}

MODELS = EXACT | NUMERICAL


def box_rule(lower=BOUNDS[0], upper=BOUNDS[1], order=24, pieces=1):
    """Gauss points and weights for the mean over a box."""
    ends = zip(lower, upper, strict=True)
    rules = [graded_rule(float(a), float(b), order=order, pieces=pieces) for a, b in ends]
    points, weights = product_rule(*rules)
    return tensor(points), tensor(weights / weights.sum())


def normal_rule(mean, cov, order=24):
    points, weights = product_rule(*[roots_hermitenorm(order)] * len(mean))
    return tensor(mean + points @ np.linalg.cholesky(cov).T), tensor(weights / weights.sum())


@torch.no_grad()
def own_moments(model, points, weights):
    """The mean, `k x m`, and covariance, `m x k x k`, of `weights @ f(points)` for `k` rules."""
    weights = torch.atleast_2d(weights)
    law = model.posterior(points).distribution if hasattr(model, "posterior") else None
    law = law or model.eval()(points)
    n = len(points)
    mean = law.mean.reshape(n, -1).double()
    m = mean.shape[1]
    covariance = law.covariance_matrix.double().reshape(n * m, n * m)
    if getattr(law, "_interleaved", True):
        blocks = [covariance[j::m, j::m] for j in range(m)]
    else:
        blocks = [covariance[j * n : (j + 1) * n, j * n : (j + 1) * n] for j in range(m)]
    return weights @ mean, torch.stack([weights @ block @ weights.T for block in blocks])
