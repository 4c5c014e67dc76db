"""Time and memory of `Empirical.from_csv` as a table grows, against NumPy's `loadtxt`."""

import json
import os
import tempfile
import time
import timeit
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np

import bayesquad as bq

COLUMNS = 5
SIZES = (250_000, 500_000, 1_000_000)


def seconds(job: Callable, *arguments: object, **options: object) -> float:
    """The least processor time of three runs, which other programs disturb little."""
    timer = timeit.Timer(lambda: job(*arguments, **options), "gc.enable()", time.process_time)
    return min(timer.repeat(3, 1))


def peak_bytes(path: Path) -> int:
    """The most that Python and NumPy held at once, including the result."""
    tracemalloc.start()
    try:
        bq.Empirical.from_csv(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def measure(rows: int, folder: Path) -> dict:
    plain, european = folder / "plain.csv", folder / "european.csv"
    values = np.random.default_rng(0).normal(size=(rows, COLUMNS))
    np.savetxt(plain, values, "%.17g", ",", header="a,b,c,d,e", comments="")
    european.write_text(plain.read_text().replace(",", ";").replace(".", ","), encoding="utf-16")
    if not np.array_equal(bq.Empirical.from_csv(european).points, values):
        raise SystemExit("The table was misread.")
    return {
        "rows": rows,
        "megabytes": plain.stat().st_size / 1e6,
        "seconds": seconds(bq.Empirical.from_csv, plain),
        "seconds for UTF-16 with decimal commas": seconds(bq.Empirical.from_csv, european),
        "seconds for loadtxt": seconds(np.loadtxt, plain, delimiter=",", skiprows=1),
        "peak memory over the array's size": peak_bytes(plain) / values.nbytes,
    }


def refuse(path: Path) -> None:
    try:
        bq.Empirical.from_csv(path)
    except bq.InputError:
        return
    raise SystemExit("A file over the limit was read.")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sizes = [measure(rows, folder) for rows in SIZES]
        os.truncate(folder / "plain.csv", 2 * 10**9)
        refusal = seconds(refuse, folder / "plain.csv")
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
