"""A linear kernel on a few costly features, under a law that can be sampled.

Its embedding is the kernel at the features' means, which a long cubature gives in linear time. The
cubature's variance is added to the squared norm, and so to every worst-case error.
"""

from __future__ import annotations

import hashlib

import torch
from torch import Tensor

from ..functionals.atoms import Atom, Measure, NormalMeasure, ProductMeasure, pooled
from ..kernels.functions import Linear, Warped
from ..kernels.warps import FeatureMap
from .formula import Potential


def _means(atom: Atom, kernel: Warped) -> Tensor | None:
    """The features' means under each of several independent cubatures, `R x F`."""
    features = kernel.warp
    if not (isinstance(features, FeatureMap) and isinstance(kernel.base, Linear)):
        return None
    if not isinstance(atom, ProductMeasure | NormalMeasure):
        return None
    cubatures = atom.replicates(features.cubature_size, 0)
    # Each warp makes a new atom, so a law is known again only by its points.
    key = hashlib.sha256(torch.column_stack(pooled(cubatures)).cpu().numpy().tobytes()).digest()
    if key not in features.means:
        with torch.no_grad():
            features.means[key] = torch.stack([w @ features(points) for points, w in cubatures])
    return features.means[key]


def potential(atom: Measure, kernel: Warped) -> Potential | None:
    means = _means(atom, kernel)
    return None if means is None else lambda x: kernel.base.paired(kernel.warp(x), means.mean(0))


def inner(first: Atom, second: Atom, kernel: Warped) -> Tensor | None:
    one = _means(first, kernel)
    two = one if first is second else _means(second, kernel)
    if one is None or two is None:
        return None
    scatter = kernel.base.paired(one - one.mean(0), two - two.mean(0)).mean() / (len(one) - 1)
    return kernel.base.paired(one.mean(0), two.mean(0)) + scatter
