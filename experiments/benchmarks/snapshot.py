"""Seeded results of every method, quantity and command, to show that a change leaves them alone.

python experiments/benchmarks/snapshot.py before.json
python experiments/benchmarks/snapshot.py after.json --against before.json [--only evidence]

Make both on one machine: another processor's last bits can send a run down another path.
"""

import argparse
import contextlib
import io
import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch
from botorch.models import SingleTaskGP
from scipy import stats

import bayesquad as bq
from bayesquad.cli import main as command_line

ROUNDING = 1e-7
"""Of an array's largest number. An error bar is a root of a difference, with half the digits."""

BOX = bq.Uniform([0, -1], [2, 1])
NAMED = bq.Independent({"a": stats.lognorm(0.3), "b": stats.uniform(0, 1), "c": stats.norm(1, 2)})
DRAWS = bq.Empirical(np.sin(np.arange(400.0).reshape(200, 2) ** 2))
NORMAL = bq.Gaussian([0, 0], 1)


def wave(x):
    return np.cos(x.sum()) + x[0] ** 2


def holed(x):
    return wave(x) if x[0] < 1.6 else np.nan


def outputs(a, b, c):
    return {"smooth": a * np.exp(b) + c, "rough": [abs(b - 0.3), float(c > 1.5)]}


def noisy():
    rng = np.random.default_rng(0)
    return lambda x: wave(x) + 0.1 * rng.normal()


def told():
    study = bq.Study(BOX, seed=3)
    for _ in range(5):
        x = study.ask(5)
        study.tell(x[1:], [wave(row) for row in x[1:]])
        study.fail(x[0])
    return study.estimate()


def given_levels():
    x = BOX.candidates(40)
    y = np.array([wave(row) for row in x])
    return bq.estimate_levels([(x[:32], 0.8 * y[:32] + x[:32, 1]), (x[28:], y[28:])], BOX)


def botorch_model():
    x = torch.tensor(bq.Uniform([0, 0], 1).candidates(20))
    return bq.integrate_model(SingleTaskGP(x, x.sum(1, keepdim=True).cos()), bq.Uniform([0, 0], 1))


def coarse(x):
    return 0.9 * wave(x) + 0.1 * x[1]


def bowl(x):
    return -8 * (x - 0.3) @ (x - 0.3)


SKIP = {"on_failure": "skip"}
RUNS = {
    "integrate": lambda: bq.integrate(wave, BOX, budget=40),
    "integrate tolerance": lambda: bq.integrate(wave, BOX, rtol=1e-3, batch_size=3),
    "integrate unmet": lambda: bq.integrate(wave, BOX, atol=1e-12, budget=20),
    "integrate outputs": lambda: bq.integrate(outputs, NAMED, budget=40, keywords=True),
    "integrate six inputs": lambda: bq.integrate(np.prod, bq.Uniform([1] * 6, 2), budget=48),
    "integrate draws": lambda: bq.integrate(wave, DRAWS, budget=24),
    "integrate noise": lambda: bq.integrate(noisy(), BOX, budget=36, noise="fit"),
    "integrate kernel": lambda: bq.integrate(wave, BOX, budget=24, kernel=bq.ProductMatern()),
    "integrate fixed": lambda: bq.integrate(
        wave, BOX, budget=24, kernel=bq.ProductMatern(), fit=False
    ),
    "integrate failures": lambda: bq.integrate(holed, BOX, budget=40, **SKIP),
    "integrate heavy tail": lambda: bq.integrate(
        lambda x: x[0], bq.Independent([stats.t(2.5)]), budget=32
    ),
    "integrate complex": lambda: bq.integrate(lambda x: np.exp(1j * x.sum()), BOX, budget=20),
    "integrate infinite": lambda: bq.integrate(
        lambda x: np.exp(-x[0]) * x[0], bq.Lebesgue(0, np.inf), budget=40
    ),
    "integrate plane": lambda: bq.integrate(
        lambda x: np.exp(bowl(x)), bq.Lebesgue([-np.inf] * 2, np.inf), budget=48
    ),
    "integrate infinite failures": lambda: bq.integrate(
        lambda x: np.exp(-x[0]) if x[0] < 9 else np.nan, bq.Lebesgue(0, np.inf), budget=40, **SKIP
    ),
    "study": told,
    "levels": lambda: bq.integrate_levels([coarse, wave], BOX, costs=[1, 10], budget=200),
    "levels failures": lambda: bq.integrate_levels(
        [coarse, holed], BOX, costs=[1, 10], budget=200, **SKIP
    ),
    "levels given": given_levels,
    "model": botorch_model,
    "reliability": lambda: bq.failure_probability(
        lambda x: 3 - x[0] - 0.2 * x[1] ** 2, NORMAL, budget=28
    ),
    "reliability draws": lambda: bq.failure_probability(
        lambda x: 1.5 - wave(x), DRAWS, budget=24, batch_size=2
    ),
    "reliability failures": lambda: bq.failure_probability(
        lambda x: 2 - holed(x), BOX, budget=24, **SKIP
    ),
    "evidence": lambda: bq.evidence(bowl, NORMAL, budget=50),
    "evidence edge": lambda: bq.evidence(
        lambda x: bowl(x) if x[0] > 0.2 else -np.inf, NORMAL, budget=50
    ),
    "evidence failures": lambda: bq.evidence(
        lambda x: bowl(x) if x[0] < 0.8 else np.nan, NORMAL, budget=40, **SKIP
    ),
}
WITH_QUANTITIES = [
    "integrate outputs",
    "integrate draws",
    "integrate failures",
    "integrate heavy tail",
    "levels",
    "model",
]
FIELDS = ["mean", "std", "log_mean", "log_std", "nodes", "weights", "failed", "converged"]


def numbers(array):
    array = np.asarray(array)
    return np.stack([array.real, array.imag]).astype(float).ravel().tolist()


def figures(result):
    record = {name: numbers(getattr(result, name)) for name in FIELDS if hasattr(result, name)}
    return record | {"interval": numbers(result.interval()), "message": result.message}


def quantities(result):
    found = {
        "variance": bq.variance(result),
        "standard deviation": bq.standard_deviation(result),
        "quantile": bq.quantile(result, [0.05, 0.5]),
        "exceedance": bq.exceedance(result, [0.5, 2.0]),
    }
    summary = bq.summary(result)
    if summary.indices is not None:
        found |= {part: getattr(summary.indices, part) for part in ("first", "total", "second")}
    return {name: figures(quantity) for name, quantity in found.items()} | {"text": str(summary)}


def of_run(name):
    result = RUNS[name]()
    record = figures(result) | {"text": str(result)}
    if isinstance(result, bq.Estimate):
        record["prediction"] = numbers(result.predict(result.nodes[:3] * 0.99))
    if isinstance(result, bq.Evidence):
        record["draws"] = numbers(result.sample(8))
    if name in ("integrate", "levels"):
        record["history"] = numbers(result.history)
    return record | (quantities(result) if name in WITH_QUANTITIES else {})


STUDY = """budget = 20
[questions]
quantiles = [0.9]
[inputs]
x = { law = "uniform", low = 0, high = 1 }
y = { law = "normal", mean = 0, sd = 2 }
[model]
function = "tank.py:flow"
"""


def of_commands():
    def printed(*words):
        with contextlib.redirect_stdout(io.StringIO()) as text:
            status = command_line(words)
        assert status == 0, words
        return json.loads(text.getvalue()) if "--json" in words else text.getvalue()

    inputs = "--uniform", "x=0:1", "--normal", "y=0:2"
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("tank.py").write_text(
            "def flow(x, y):\n    return {'flow': abs(x - y)}\n"
            "def level(p):\n    return p[0] * p[1] ** 2\n"
        )
        Path("tank.toml").write_text(STUDY)
        design = printed("design", *inputs, "-n", "16", "--output", "flow")
        header, *rows = design.splitlines()
        Path("runs.csv").write_text("\n".join([header, *(row + row.split(",")[0] for row in rows)]))
        return {
            "design": design,
            "estimate": printed("estimate", "runs.csv", *inputs, "--json"),
            "integrate": printed("integrate", "tank.py:level", *inputs, "-n", "20", "--json"),
            "run": printed("run", "tank.toml", "--json"),
            "run again": printed("run", "tank.toml"),
        }


def differences(old, new, place=""):
    """What `new` has lost or changed. It may have more keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old:
            yield from differences(old[key], new.get(key), f"{place}/{key}")
    elif isinstance(old, list) and isinstance(new, list) and any(isinstance(o, dict) for o in old):
        yield from differences(dict(enumerate(old)), dict(enumerate(new)), place)
    elif np.size(old) and np.asarray(old).dtype == float and np.shape(old) == np.shape(new):
        size = np.abs(np.nan_to_num(old, posinf=0, neginf=0)).max(initial=0)
        if not np.allclose(new, old, rtol=0, atol=ROUNDING * size, equal_nan=True):
            gap = np.nanmax(np.abs(np.subtract(old, new)))
            yield f"{place}: off by {gap:.2g} in numbers up to {size:.2g}"
    elif old != new:
        yield f"{place}:\n  was {old!r:.700}\n  is  {new!r:.700}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--only", default="", help="the cases whose names start with this")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    names = [name for name in [*RUNS, "commands"] if name.startswith(options.only)]
    record = {name: of_run(name) if name in RUNS else of_commands() for name in names}
    options.file.write_text(json.dumps(record))
    if options.against:
        before = json.loads(options.against.read_text())
        found = list(differences({name: before[name] for name in names}, record))
        print("\n".join([*found, f"{len(found)} differences in {len(names)} cases"]))
        sys.exit(bool(found))


if __name__ == "__main__":
    main()
