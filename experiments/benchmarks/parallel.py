"""How much sooner 8 workers finish than one, and what that costs in accuracy.

Speed: `integrate` on a function that sleeps, with run times that differ threefold.
Accuracy: the Genz suite, sequentially and with 8 calls out at a time. There the clock is simulated,
with the same law of run times, so that the result does not depend on the machine.
"""

import argparse
import heapq
import itertools
import json
import multiprocessing
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import torch
from problems import DIFFICULTY, Problem, genz

import bayesquad as bq

WORKERS = 8


def run_times(mean: float, count: int, seed: int) -> np.ndarray:
    return mean * np.random.default_rng(seed).uniform(0.5, 1.5, count)


def seconds(problem: Problem, budget: int, workers: int, sleep: float) -> float:
    naps, numbers = run_times(sleep, budget, 0), itertools.count()

    def f(x: np.ndarray) -> np.ndarray:
        time.sleep(naps[next(numbers)])
        return problem.f(x)

    box, start = bq.Uniform(problem.lower, problem.upper), time.perf_counter()
    with ThreadPoolExecutor(workers) as pool:
        bq.integrate(f, box, budget=budget, batch_size=workers, executor=pool, progress=False)
    return time.perf_counter() - start


def simulated(problem: Problem, budget: int, workers: int, seed: int) -> bq.Estimate:
    """The asks and tells that `integrate` makes on an executor with this many workers."""
    study = bq.Study(bq.Uniform(problem.lower, problem.upper))
    naps, running, now = iter(run_times(1.0, budget, seed)), [], 0.0
    while len(study) < budget:
        if room := min(workers, budget - len(study)) - len(running):
            for x in study.ask(room):
                heapq.heappush(running, (now + next(naps), x.tolist()))
        now, x = heapq.heappop(running)
        study.tell([x], problem.f(np.array([x])))
    return study.estimate()


def compare(family: str, dim: int, seed: int, budget: int) -> tuple[float, list[bool]]:
    """The log of the error ratio on one instance, and whether each interval holds the truth."""
    torch.set_num_threads(1)
    problem = genz(family, dim, seed)
    results = [simulated(problem, budget, workers, seed) for workers in (1, WORKERS)]
    one, many = (max(abs(r.mean - problem.truth), 1e-16 * abs(problem.truth)) for r in results)
    intervals = [result.interval() for result in results]
    return np.log(many / one), [low <= problem.truth <= high for low, high in intervals]


def accuracy(dims: list[int], instances: int, budget: int, jobs: int) -> dict:
    cases = list(itertools.product(DIFFICULTY, dims, range(instances), [budget]))
    with multiprocessing.get_context("spawn").Pool(jobs) as pool:
        outcomes = pool.starmap(compare, cases, chunksize=1)
    ratios, covered = {family: [] for family in DIFFICULTY}, []
    for case, (ratio, holds) in zip(cases, outcomes, strict=True):
        ratios[case[0]].append(ratio)
        covered.append(holds)
    logs = np.concatenate(list(ratios.values()))
    margin = 1.96 * logs.std(ddof=1) / np.sqrt(len(logs))
    return {
        "instances": len(logs),
        "error ratio": np.exp(logs.mean()),
        "95% interval of the ratio": np.exp(logs.mean() + np.array([-margin, margin])).tolist(),
        "by family": {family: np.exp(np.mean(values)) for family, values in ratios.items()},
        "coverage with 1 and 8 workers": np.mean(covered, 0).tolist(),
    }


def speed(budget: int, sleep: float) -> dict:
    problem = genz("Gaussian", 3, 0)
    seconds(problem, 24, 1, 0.0)  # pays for the imports
    one, many = (seconds(problem, budget, workers, sleep) for workers in (1, WORKERS))
    return {"seconds with 1 and 8 workers": [one, many], "speed-up": one / many}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["speed", "accuracy"])
    parser.add_argument("--budget", type=int, default=64)
    parser.add_argument("--sleep", type=float, default=2.0, help="mean seconds per call")
    parser.add_argument("--dims", type=int, nargs="+", default=[3])
    parser.add_argument("--instances", type=int, default=20, help="per family and dimension")
    parser.add_argument("--jobs", type=int, default=2, help="processes that share the instances")
    options = parser.parse_args()
    torch.set_num_threads(1)
    if options.part == "speed":
        result = speed(options.budget, options.sleep)
    else:
        result = accuracy(options.dims, options.instances, options.budget, options.jobs)
    text = json.dumps(vars(options) | result, indent=2)
    Path("results").mkdir(exist_ok=True)
    Path(f"results/parallel_{options.part}.json").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
