"""Time and memory of `Empirical.from_csv` as a table grows, against NumPy's `loadtxt`."""

import json
import os
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import bayesquad as bq

COLUMNS = 5
SIZES = (250_000, 500_000, 1_000_000)


def seconds(job: Callable[[], object]) -> float:
    """Processor time, which other programs disturb less than the clock."""
    start = time.process_time()
    job()
    return time.process_time() - start


def peak_bytes(path: Path) -> int:
    """The most that Python and NumPy held at once, including the result."""
    tracemalloc.start()
    try:
        bq.Empirical.from_csv(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def prepare(rows: int, folder: Path) -> dict[str, Callable[[], object]]:
    """Write a table in two forms, and give the ways of reading it."""
    plain, european = folder / f"plain-{rows}.csv", folder / f"european-{rows}.csv"
    values = np.random.default_rng(0).normal(size=(rows, COLUMNS))
    np.savetxt(plain, values, "%.17g", ",", header="a,b,c,d,e", comments="")
    european.write_text(plain.read_text().replace(",", ";").replace(".", ","), encoding="utf-16")
    if not np.array_equal(bq.Empirical.from_csv(european).points, values):
        raise SystemExit("The table was misread.")
    return {
        "seconds": partial(bq.Empirical.from_csv, plain),
        "seconds for UTF-16 with decimal commas": partial(bq.Empirical.from_csv, european),
        "seconds for loadtxt": partial(np.loadtxt, plain, delimiter=",", skiprows=1),
    }


def measure(folder: Path) -> list[dict]:
    jobs = [prepare(rows, folder) for rows in SIZES]
    sizes: list[dict] = [{"rows": rows} for rows in SIZES]
    for _ in range(3):  # in turns, so that a busy spell does not fall on one size
        for size, ways in zip(sizes, jobs, strict=True):
            for name, job in ways.items():
                size[name] = min(size.get(name, np.inf), seconds(job))
    for rows, size in zip(SIZES, sizes, strict=True):
        path = folder / f"plain-{rows}.csv"
        size["megabytes"] = path.stat().st_size / 1e6
        size["peak memory over the array's size"] = peak_bytes(path) / (8 * rows * COLUMNS)
    return sizes


def refuse(path: Path) -> None:
    try:
        bq.Empirical.from_csv(path)
    except bq.InputError:
        return
    raise SystemExit("A file over the limit was read.")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sizes = measure(folder)
        (folder / "huge.csv").touch()
        os.truncate(folder / "huge.csv", 2 * 10**9)
        refusal = seconds(partial(refuse, folder / "huge.csv"))
    result = {
        "sizes": sizes,
        "time for 4 times the rows": sizes[-1]["seconds"] / sizes[0]["seconds"],
        "time over loadtxt's": sizes[-1]["seconds"] / sizes[-1]["seconds for loadtxt"],
        "seconds to refuse 2 GB": refusal,
    }
    text = json.dumps(result, indent=2)
    Path("results").mkdir(exist_ok=True)
    Path("results/tables.json").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
