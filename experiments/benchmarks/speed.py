"""Speed, memory and the quality of rules, each as a ratio measured in one run.

python experiments/benchmarks/speed.py [--draws draws.csv] [PART ...]
"""

import argparse
import itertools
import multiprocessing
import re
import resource
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import gpytorch
import numpy as np
import torch
from problems import genz, read_draws
from scipy import stats
from scipy.spatial.distance import pdist

import bayesquad as bq


def with_lengthscale(kernel, lengthscale):
    kernel.double().lengthscale = torch.tensor(lengthscale, dtype=torch.float64)
    return kernel


def radial(nu, lengthscale):
    kernel = gpytorch.kernels.RBFKernel() if nu is None else gpytorch.kernels.MaternKernel(nu)
    return with_lengthscale(kernel, lengthscale)


def seconds(task):
    start = time.perf_counter()
    task()
    return time.perf_counter() - start


def in_turns(first, second, rounds=5):
    """The median times of two tasks that take turns, so that drift hits both alike."""
    times = [(seconds(first), seconds(second)) for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def refinement(_):
    print("Worst-case error of greedy on 8,192 Sobol points, over that after refine (3 seeds)")
    for name, kernel, dim, n in [
        ("product Matern-5/2", with_lengthscale(bq.ProductMatern(2.5), 0.3), 2, 128),
        ("product Matern-5/2", with_lengthscale(bq.ProductMatern(2.5), 1.0), 5, 128),
        ("RBF", radial(None, 0.3), 2, 32),
    ]:
        L, gains, start = bq.Uniform([0] * dim, [1] * dim), [], time.perf_counter()
        for seed in range(3):
            greedy = bq.greedy_rule(L, kernel, n, candidates=L.candidates(8192, seed))
            gains.append(f"{greedy.worst_case_error / bq.refine(greedy).worst_case_error:.1f}")
        each = (time.perf_counter() - start) / 3
        print(f"  {name}, d = {dim}, n = {n}: {', '.join(gains)} ({each:.1f} s each)")


def herding(matrix_column, embedded, n):
    """Kernel herding (Chen, Welling and Smola): equal weights, each node against the rest."""
    rows, total = [], np.zeros_like(embedded)
    for k in range(n):
        rows.append(int(np.argmax(embedded - total / (k + 1))))
        total += matrix_column(rows[-1])
    return rows


def positive(path):
    if path is None:
        print("Positive rules: skipped, as they need --draws")
        return
    draws = read_draws(path).points
    draws = (draws - draws.mean(0)) / draws.std(0)
    L, n, median = bq.Empirical(draws), 64, float(np.median(pdist(draws[::10])))
    print("Worst-case error of other 64-node rules over a positive rule's (standardised draws)")
    for name, nu, length in [
        ("RBF, median distance", None, median),
        ("Matern-5/2, median distance", 2.5, median),
        ("RBF, half of it", None, median / 2),
        ("Matern-5/2, half of it", 2.5, median / 2),
    ]:
        kernel = radial(nu, length)

        def paired(x, y, nu=nu, length=length):
            r = np.linalg.norm(x - y, axis=-1) / length
            t = np.sqrt(5) * r
            return np.exp(-(r**2) / 2) if nu is None else (1 + t + t * t / 3) * np.exp(-t)

        def error(rows, kernel=kernel):
            return bq.worst_case_error(L, kernel, draws[rows], np.full(len(rows), 1 / len(rows)))

        ours = bq.greedy_rule(L, kernel, n, positive=True).worst_case_error
        embedded = bq.embed(L, kernel)(draws)
        herded = error(herding(lambda row, k=paired: k(draws[row], draws), embedded, n))
        signed = bq.greedy_rule(L, kernel, n).worst_case_error
        line = f"  {name}: {ours:.2e}, signed {signed / ours:.1f}, herding {herded / ours:.1f}"
        try:
            from goodpoints import kt
        except ImportError:
            print(f"{line}, kernel thinning needs goodpoints")
            continue
        # Thinning halves its input, so it gets 64 · 2⁷ draws; it is told the embedding of all.
        subset = np.random.default_rng(0).permutation(len(draws))[: n * 2**7]
        thinned = kt.thin(draws[subset], 7, paired, paired, seed=0, meanK=embedded[subset])
        print(f"{line}, kernel thinning {error(subset[thinned]) / ours:.1f}")


def selection(_):
    n, count = 400, 20_000
    rng = np.random.default_rng(0)
    basis, column, out = rng.random((n, count)), rng.random(n), np.empty(count)

    def bare():
        for k in range(1, n + 1):
            np.dot(column[:k], basis[:k], out=out)

    print("Time of greedy_rule, 400 of 20,000 candidates, over that of 400 products in NumPy")
    for name, kernel, dim in [
        ("RBF", radial(None, 0.1), 2),
        ("product Matern-5/2", with_lengthscale(bq.ProductMatern(2.5), 0.3), 2),
        ("product Matern-5/2", with_lengthscale(bq.ProductMatern(2.5), 1.0), 5),
        ("radial Matern-5/2", radial(2.5, 1.0), 5),
    ]:
        L = bq.Uniform([0] * dim, [1] * dim)
        candidates = L.candidates(count)

        def select(L=L, kernel=kernel, candidates=candidates):
            assert len(bq.greedy_rule(L, kernel, n, candidates=candidates)) == n

        whole, products = in_turns(select, bare)
        embedding = seconds(lambda L=L, k=kernel, c=candidates: bq.embed(L, k)(c))
        print(
            f"  {name}, d = {dim}: {whole / products:.2f}, or {(whole - embedding) / products:.2f} "
            f"without the embedding ({whole:.2f} s against {products:.2f} s)"
        )


def sums(_):
    draws = torch.from_numpy(np.random.default_rng(0).normal(size=(10_000, 8)))
    print("Time of GPyTorch's dense blocks over ours, 10,000 draws on themselves, d = 8")
    for name, kernel in [
        ("RBF", radial(None, 3.0)),
        ("Matern-5/2", radial(2.5, 3.0)),
        ("Matern-1/2", radial(0.5, 3.0)),
    ]:

        @torch.no_grad()
        def blocks(rows, kernel=kernel):
            return torch.cat([kernel(part, draws).to_dense().mean(1) for part in draws.split(rows)])

        def ours(kernel=kernel):
            return bq.embed(bq.Empirical(draws), kernel)(draws)

        assert torch.allclose(ours(), blocks(1000), rtol=0, atol=1e-9)
        for rows in (1000, 50):
            theirs, mine = in_turns(lambda r=rows, b=blocks: b(r), ours)
            print(f"  {name}, blocks of {rows} rows: {theirs / mine:.1f} ({mine:.2f} s for ours)")


def _peak_bytes():
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would report the parent's peak
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _measured(job, size):
    """Seconds, peak GB of the whole process, and a remark."""
    bq.integrate(np.sum, bq.Uniform(0, 1), budget=3)  # imports
    draws, problem = np.random.default_rng(0).normal(size=(size, 8)), genz("product peak", 5, 0)
    start = time.perf_counter()
    if job == "greedy_rule":
        rule = bq.greedy_rule(bq.Empirical(draws), radial(2.5, 4.0), 100)
        remark = f"worst-case error {rule.worst_case_error:.2e}"
    elif job == "integrate":
        result = bq.integrate(lambda x: np.cos(x.sum() / 3), bq.Empirical(draws), budget=100)
        remark = f"error {abs(result.mean - np.cos(draws.sum(1) / 3).mean()):.1e}"
    else:
        result = bq.integrate(problem.f, bq.Uniform(problem.lower, problem.upper), budget=size)
        remark = f"relative error {abs(result.mean / problem.truth - 1):.1e}"
    return time.perf_counter() - start, _peak_bytes() / 1e9, remark


def _growth(job, sizes):
    times = []
    for size in sizes:  # a new process each, for its own peak memory
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            elapsed, memory, remark = pool.submit(_measured, job, size).result()
        times.append(elapsed)
        print(f"  {job}, {size:,}: {elapsed:.1f} s, {memory:.2f} GB, {remark}")
    print(f"  ratio of times: {times[1] / times[0]:.1f}")


def draws(_):
    print("Ten times the draws, d = 8, n = 100")
    for job in ("greedy_rule", "integrate"):
        _growth(job, (100_000, 1_000_000))


def budget(_):
    print("Ten times the budget of integrate, d = 5")
    _growth("budget", (100, 1000))


def step_response(x, t):
    """Of a second-order system. Its peaks move along the axis with the frequency."""
    frequency, damping, gain = np.asarray(x).T[..., None]
    root = np.sqrt(1 - damping**2)
    swing = np.cos(root * frequency * t) + damping / root * np.sin(root * frequency * t)
    return gain * (1 - np.exp(-damping * frequency * t) * swing)


def ringing(x, t):
    size, decay, frequency, drift, bias = np.asarray(x).T[..., None]
    return size * np.exp(-decay * t) * np.cos(frequency * t) + drift * t / 5 + bias**2


def resonance(x, t):
    """The peak is narrow, and moves by more than its width."""
    stiffness, mass, damping, force = np.asarray(x).T[..., None]
    square = stiffness / mass
    return force / np.sqrt((square - t**2) ** 2 + 4 * damping**2 * square * t**2)


CURVES = {
    step_response: (
        [stats.uniform(1, 1.5), stats.uniform(0.1, 0.4), stats.norm(1, 0.05)],
        0.05,
        12,
    ),
    ringing: (
        [
            stats.norm(1, 0.1),
            stats.uniform(0.2, 0.6),
            stats.uniform(1, 1),
            stats.norm(0, 0.1),
            stats.uniform(0, 0.5),
        ],
        0.1,
        5,
    ),
    resonance: (
        [stats.norm(1, 0.08), stats.norm(1, 0.05), stats.uniform(0.04, 0.06), stats.lognorm(0.1)],
        0.5,
        1.5,
    ),
}
"""The laws of each curve's inputs, and the ends of its axis."""


def curve_run(curve, points, calls=64, seed=0):
    laws, *ends = CURVES[curve]
    t = np.linspace(*ends, points)
    return t, bq.integrate(lambda x: curve(x, t), bq.Independent(laws), budget=calls, seed=seed)


def processor_seconds(task, *arguments):
    start = time.process_time()
    task(*arguments)
    return time.process_time() - start


def _long_curve(points):
    """The seconds of each step, and the peak GB of the whole process."""
    start = time.process_time()
    result = curve_run(step_response, points)[1]
    times = {"integrate": time.process_time() - start}
    times["summary"] = processor_seconds(lambda: str(bq.summary(result)))
    times["quantile"] = processor_seconds(bq.quantile, result, [0.05, 0.5, 0.95])
    times["standard_deviation"] = processor_seconds(bq.standard_deviation, result)
    return times, _peak_bytes() / 1e9


def outputs(_):
    print("Processor time of summary for a curve, over that for its middle point (64 calls)")
    for curve in CURVES:
        some, many = (curve_run(curve, points)[1] for points in (100, 1000))
        rounds = [
            [processor_seconds(bq.summary, r) for r in (some[50], some, many)] for _ in range(3)
        ]
        one, hundred, thousand = np.median(rounds, axis=0)
        print(
            f"  {curve.__name__}: {hundred / one:.1f} for 100 points, {thousand / one:.1f} for "
            f"1,000 ({one:.2f} s, {hundred:.2f} s, {thousand:.2f} s)"
        )
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        times, memory = pool.submit(_long_curve, 10_000).result()
    steps = ", ".join(f"{name} {elapsed:.1f} s" for name, elapsed in times.items())
    print(f"  step_response, 10,000 points: {steps}; {memory:.2f} GB at the peak")


def _envelope(result, places):
    """The sd and three percentiles at some places, with their intervals: `3 x 4 x places`."""
    parts = bq.standard_deviation(result), bq.quantile(result, [0.05, 0.5, 0.95])
    sd, percentiles = (np.array([part.mean, *part.interval()])[..., places] for part in parts)
    return np.concatenate([sd[:, None], percentiles], 1)


def envelopes(_):
    print("Intervals of the sd and of three percentiles at 8 places of a curve, 2 seeds")
    print(
        "  (coverage; median half-width over the sd; median width over that of the 8 by themselves)"
    )
    for (curve, (laws, *_)), calls, points in itertools.product(
        CURVES.items(), (24, 64), (100, 1000)
    ):
        places = np.arange(1, 16, 2) * points // 16
        runs = [curve_run(curve, points, calls, seed) for seed in range(2)]
        unit = stats.qmc.Sobol(len(laws), seed=1).random(2**20)
        x = np.column_stack([law.ppf(u) for law, u in zip(laws, unit.T, strict=True)])
        values = curve(x, runs[0][0][places])
        truth = np.vstack([values.std(0), np.quantile(values, [0.05, 0.5, 0.95], axis=0)])
        _, low, high = np.stack([_envelope(result, places) for _, result in runs], 1)
        _, least, most = np.stack([_envelope(result[places], slice(None)) for _, result in runs], 1)
        figures = [
            f"{name} {((low <= truth) & (truth <= high))[:, rows].mean():.0%}, "
            f"{np.median(((high - low) / 2 / truth[0])[:, rows]):.3f}, "
            f"{np.median(((high - low) / (most - least))[:, rows]):.1f}"
            for name, rows in [("sd", slice(1)), ("percentiles", slice(1, None))]
        ]
        print(f"  {curve.__name__}, {calls} calls, {points:,} points: {'; '.join(figures)}")


def main():
    every = refinement, positive, selection, sums, draws, budget, outputs, envelopes
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of {', '.join(parts)}")
    parser.add_argument("--draws", help="the path of the Lotka-Volterra draws.csv")
    options = parser.parse_args()
    if set(options.parts) - set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    for name in options.parts or parts:
        parts[name](options.draws)


if __name__ == "__main__":
    main()
