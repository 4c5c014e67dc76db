"""Run the four experiments of Santin, Karvonen and Haasdonk, and write figures and tables."""

import time

import exp1_indicator
import exp2_singular
import exp3_sphere
import exp4_co2
from co2_data import read_benchmark
from write_up import command


def run(out, seeds, co2=None):
    start = time.perf_counter()
    if co2 is not None:
        read_benchmark(co2)  # a wrong folder should fail now, not after three experiments
    for experiment in (exp1_indicator, exp2_singular, exp3_sphere):
        experiment.run(out, seeds)
    exp4_co2.run(out, seeds, co2)
    print(f"Wrote figures and tables to {out} in {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    command(run, __doc__, co2=True)
