"""What cheap levels of a simulator save, what useless ones cost, and whether the intervals hold.

Each gain is the geometric mean, over the seeds, of the error of `integrate` on the finest level
divided by that of `integrate_levels`, at the same cost. That is by default the cost of 32 calls of
the finest level: with fewer, `integrate` cannot use all of its model, which flatters the levels.
"""

import argparse
import functools
import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from problems import BOREHOLE, genz
from scipy.linalg import solve_banded
from scipy.special import roots_legendre

import bayesquad as bq

Function = Callable[[np.ndarray], np.ndarray]

KINDS = ("biased", "rippled", "unrelated", "wrong")
TSUNAMI = bq.Uniform([0.125, 100, 5], [0.5, 200, 15])
TSUNAMI_REFERENCES = {"energy": 8520.10, "momentum": 8496.04}


@dataclass(frozen=True)
class Case:
    """Vectorised levels from coarse to fine."""

    levels: list[Function]
    costs: list[float]
    L: bq.Functional
    truth: float


def cheap_borehole(x: np.ndarray) -> np.ndarray:
    rw, r, tu, hu, tl, hl, length, kw = x.T
    log = np.log(r / rw)
    return 5 * tu * (hu - hl) / (log * (1.5 + 2 * length * tu / (log * rw**2 * kw) + tu / tl))


def borehole(cheap: Function) -> Case:
    box = bq.Uniform(BOREHOLE.lower, BOREHOLE.upper)
    return Case([cheap, BOREHOLE.f], [1, 50], box, BOREHOLE.truth)


def _unit(x: np.ndarray) -> np.ndarray:
    return (x - BOREHOLE.lower) / (BOREHOLE.upper - BOREHOLE.lower)


def unrelated(x: np.ndarray) -> np.ndarray:
    return 70 + 40 * np.sin(_unit(x) @ [0, 3, -2, 0, 4, 0, 1, 0])


def wrong_in_a_corner(x: np.ndarray) -> np.ndarray:
    """Half as large again in 9% of the box."""
    return cheap_borehole(x) * (1 + 0.5 * (_unit(x)[:, [0, 3]] > 0.7).all(1))


def wrong_in_a_slab(x: np.ndarray) -> np.ndarray:
    """Drifting away, with no jump, in a quarter of the box."""
    return cheap_borehole(x) + 600 * np.maximum(_unit(x)[:, 4] - 0.75, 0) ** 2


def mean_temperature(x: np.ndarray, cells: int) -> np.ndarray:
    """Of a rod with cold ends: −(k u′)′ + c u = source, by second-order finite differences.

    The four inputs on [0, 1] set two modes of log k, the cooling c, and where the source is.
    """
    edges = np.linspace(0, 1, cells + 1)
    middles, means = (edges[1:] + edges[:-1]) / 2, []
    for first, second, cooling, place in np.atleast_2d(x):
        modes = np.array([2 * first - 1, second - 0.5]) @ np.sin(np.outer([1, 3], np.pi * middles))
        k = cells**2 * np.exp(modes)
        bands = np.array([-k[:-1], k[:-1] + k[1:] + 20 * cooling, -k[1:]])
        source = 100 * np.exp(-(((edges[1:-1] - 0.2 - 0.6 * place) / 0.15) ** 2))
        means.append(solve_banded((1, 1), bands, source).sum() / cells)
    return np.array(means)


@functools.cache
def rod(meshes: tuple[int, ...] = (8, 32, 128)) -> Case:
    """A call costs its number of cells. The truth is a Gauss rule with 10⁴ points."""
    points, weights = roots_legendre(10)
    grid = np.array(list(itertools.product(range(10), repeat=4)))
    truth = (weights[grid] / 2).prod(1) @ mean_temperature((points[grid] + 1) / 2, meshes[-1])
    levels: list[Function] = [functools.partial(mean_temperature, cells=n) for n in meshes]
    return Case(levels, list(meshes), bq.Uniform([0] * 4, [1] * 4), truth)


def genz_pair(seed: int, kind: str) -> Case:
    """A smooth function of Genz in 2 to 5 dimensions, with a cheap version at 1/20 of the cost."""
    family, dim = ["oscillatory", "product peak", "Gaussian"][seed % 3], 2 + seed % 4
    fine, other = genz(family, dim, seed), genz("oscillatory", dim, seed + 1000)
    rng = np.random.default_rng(seed)
    size, slope = fine.f(rng.random((256, dim))).std(), rng.normal(size=dim)
    axis, side = rng.integers(dim), rng.integers(2)
    cheap = {
        "biased": lambda x: 0.7 * fine.f(x) + size * (1 + 0.3 * x @ slope),
        "rippled": lambda x: fine.f(x) + 0.05 * size * other.f(x),
        "unrelated": other.f,
        "wrong": lambda x: fine.f(x) + 3 * size * (np.abs(x[:, axis] - side) < 0.15),
    }[kind]
    return Case([cheap, fine.f], [1, 20], bq.Uniform(fine.lower, fine.upper), fine.truth)


CASES: dict[str, Callable[[int], Case]] = {
    "borehole": lambda seed: borehole(cheap_borehole),
    "rod": lambda seed: rod(),
    "borehole-unrelated": lambda seed: borehole(unrelated),
    "borehole-corner": lambda seed: borehole(wrong_in_a_corner),
    "borehole-slab": lambda seed: borehole(wrong_in_a_slab),
} | {f"genz-{kind}": functools.partial(genz_pair, kind=kind) for kind in KINDS}


def _error_and_width(result: bq.Estimate, truth: float) -> tuple[float, float]:
    low, high = result.interval()
    return max(abs(result.mean - truth), 1e-12 * abs(truth)), (high - low) / 2


def trial(case: Case, seed: int, calls: int) -> dict[str, object]:
    options = {"vectorized": True, "seed": seed, "progress": False}
    alone = bq.integrate(case.levels[-1], case.L, budget=calls, **options)
    start, budget = time.process_time(), calls * case.costs[-1]
    result = bq.integrate_levels(case.levels, case.L, costs=case.costs, budget=budget, **options)
    error, width = _error_and_width(result, case.truth)
    return {
        "gain": _error_and_width(alone, case.truth)[0] / error,
        "width": width / error,
        "no help": any(doubt.kind == "unhelpful_level" for doubt in result.doubts),
        "calls": [level.calls for level in result.levels],
        "seconds": time.process_time() - start,
    }


def report(name: str, trials: list[dict[str, object]]) -> None:
    table = {key: np.array([run[key] for run in trials]) for key in trials[0]}
    print(
        f"{name:19} gain {np.exp(np.log(table['gain']).mean()):.3g} "
        f"(least {table['gain'].min():.2g}), covered {(table['width'] >= 1).sum()} of "
        f"{len(trials)}, width {np.median(table['width']):.2g}, no help "
        f"{table['no help'].sum()}, calls {np.median(table['calls'], 0).round().astype(int)}, "
        f"{np.median(table['seconds']):.1f} s",
        flush=True,
    )


def given_runs(seeds: int) -> None:
    """Coverage from 40 cheap runs and a few fine ones, all at random points."""
    for few, shared in itertools.product((2, 4, 10), (True, False)):
        found = []
        for seed, kind in itertools.product(range(seeds), KINDS):
            case = genz_pair(seed, kind)
            x = np.random.default_rng([seed, few]).random((40 + few, case.L.dim))
            designs = x[:40], x[:few] if shared else x[40:]
            runs = [(x, f(x)) for x, f in zip(designs, case.levels, strict=True)]
            found.append(_error_and_width(bq.estimate_levels(runs, case.L), case.truth))
        errors, widths = np.array(found).reshape(seeds, len(KINDS), 2).T
        covered = ", ".join(map("{} {}".format, KINDS, (errors <= widths).sum(1)))
        print(
            f"{few:2} fine, {'shared' if shared else 'apart '}: of {seeds}, covered {covered}, "
            f"width {np.median(widths / errors):.2g}",
            flush=True,
        )


def tsunami_levels(runs: np.ndarray, replicate: int, output: str) -> list[tuple]:
    rows = runs[runs["replicate"] == replicate]
    parts = [rows[rows["level"] == level] for level in range(5)]
    return [(np.c_[part["x1"], part["x2"], part["x3"]], part[output]) for part in parts]


def tsunami(folder: Path, output: str) -> None:
    runs = np.genfromtxt(folder / "tsunami" / "runs.csv", delimiter=",", names=True)
    results = [bq.estimate_levels(tsunami_levels(runs, k, output), TSUNAMI) for k in range(1, 21)]
    errors, widths = np.array([_error_and_width(r, TSUNAMI_REFERENCES[output]) for r in results]).T
    print(
        f"tsunami {output:11} mean absolute error {errors.mean():.1f}, covered "
        f"{(errors <= widths).sum()} of 20, median half-width {np.median(widths):.0f}"
    )


def main() -> None:
    names = [*TSUNAMI_REFERENCES, *CASES, "given"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=names, default=names)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--calls", type=int, default=32, help="the budget, in finest calls")
    parser.add_argument("--data", type=Path, help="the folder that holds tsunami/runs.csv")
    parser.add_argument("--each", action="store_true", help="print every run")
    options = parser.parse_args()
    torch.set_num_threads(1)
    for name in options.cases:
        if name in CASES:
            trials = [
                trial(CASES[name](seed), seed, options.calls) for seed in range(options.seeds)
            ]
            for seed, run in enumerate(trials if options.each else []):
                report(f"  seed {seed}", [run])
            report(name, trials)
        elif name == "given":
            given_runs(options.seeds)
        elif options.data:
            tsunami(options.data, name)


if __name__ == "__main__":
    main()
