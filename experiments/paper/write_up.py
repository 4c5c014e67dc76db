"""The command line that the experiments share, and the saving of their tables and figures."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import bayesquad as bq

RESULTS = Path(__file__).resolve().parents[2] / "results" / "paper"


def command(run, description, co2=False):
    """Call `run(out, seeds)`, or `run(out, seeds, co2)`, with the command line's arguments."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=RESULTS, help="default: results/paper")
    parser.add_argument("--seeds", type=int, default=5, help="random samples to draw (default: 5)")
    if co2:
        parser.add_argument("--co2", metavar="PATH", help="folder of the CO2 benchmark's data")
    options = parser.parse_args()
    if options.seeds < 1:
        parser.error(f"--seeds must be at least 1, not {options.seeds}.")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
        run(**vars(options))
    except (bq.InputError, OSError) as error:
        parser.exit(2, f"{parser.prog}: error: {error}\n")


def spread(values, style=".1e"):
    """The median over seeds, and their range if it shows."""
    low, middle, high = (
        f"{value:{style}}".replace("e-0", "e-") for value in np.quantile(values, [0, 0.5, 1])
    )
    return middle if low == high else f"{middle} ({low} to {high})"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def figure(width, height):
    return Figure(figsize=(width, height), layout="constrained")


def one_legend(picture, axes, loc="outside right center", **options):
    """Replace the equal legends of `axes` by one beside them."""
    old = [ax.get_legend() for ax in axes]
    names = [text.get_text() for text in old[0].texts]
    picture.legend(old[0].legend_handles, names, loc=loc, frameon=False, **options)
    for legend in old:
        legend.remove()


def save(out, name, picture, *paragraphs):
    """Write NAME.png and NAME.md, and print the latter."""
    picture.savefig(out / f"{name}.png", dpi=100)
    text = "\n\n".join(paragraphs) + "\n"
    (out / f"{name}.md").write_text(text, encoding="utf-8")
    print(text, flush=True)
