"""Tables and a plot of the runs on real simulators and on generated mechanisms."""

import numpy as np
from accuracy_report import ratio_text, table, where
from matplotlib.figure import Figure
from models_report import LEVELS, doubts_line, gains
from scipy.stats import gmean

MANY_INPUTS = 10
QUANTITIES = {
    "sd": "standard deviation, relative",
    "quantiles": "worst of the 5th, 50th and 95th percentile, in sds",
    "indices": "worst total index",
}


def _columns(rows):
    """The runs of each method and budget, ours at 64 calls first."""
    keys = {(row["method"], row["calls"]) for row in rows}
    keys = sorted(keys, key=lambda key: (key[1] != 64, *key))
    return {
        method if calls == 64 else f"{calls} calls": where(rows, method=method, calls=calls)
        for method, calls in keys
    }


def _honesty(rows):
    widths = np.array([row["width"] for row in rows])
    if np.isnan(widths).all():
        return ["", ""]
    return [f"{np.mean(widths >= 1):.0%}", f"{np.median(widths):.1f}"]


def _gains_table(rows):
    inputs = {row["model"]: row["inputs"] for row in rows}
    labels = [f"{name} ({count})" for name, count in inputs.items()]
    labels += ["**median**", "**geometric mean**", "the same, ten inputs or more"]
    labels += ["coverage", "width", "seconds: mean, most", "seeds"]
    columns = []
    for own in _columns(rows).values():
        each, seconds = gains(own), [row["seconds"] for row in own]
        ordered = [each[name] for name in inputs]
        many = [each[name] for name in inputs if inputs[name] >= MANY_INPUTS]
        ratios = [*ordered, np.median(ordered), gmean(ordered), gmean(many)]
        times = f"{ratio_text(np.mean(seconds))}, {ratio_text(max(seconds))}"
        seeds = str(len(own) // len(inputs))
        columns.append([*map(ratio_text, ratios), *_honesty(own), times, seeds])
    return table(["simulator (inputs)", *_columns(rows)], zip(labels, *columns, strict=True))


def _quantities_table(rows):
    columns = _columns([row for row in rows if "sd" in row])

    def cell(own, kind):
        errors, held = np.transpose([row[kind] for row in own])
        return f"{np.median(errors):.2g} / {errors.max():.2g} / {held.mean():.0%}"

    lines = [
        [label, *(cell(own, kind) for own in columns.values())]
        for kind, label in QUANTITIES.items()
    ]
    return table(["median error / largest / coverage", *columns], lines)


def _ablation_table(rows):
    lines = []
    for method in dict.fromkeys(row["method"] for row in rows):
        own = where(rows, method=method)
        miss, gain = (gmean([row[key] for row in own]) for key in ("miss", "gain"))
        lines.append([method, f"{miss:.3f}", ratio_text(gain), *_honesty(own)])
    return table(["model", "error of prediction, in sds", "gain", "coverage", "width"], lines)


def _plot(rows, path):
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    inputs = {row["model"]: row["inputs"] for row in rows}
    for (label, own), marker in zip(_columns(where(rows, calls=64)).items(), "os^x", strict=False):
        each = gains(own)
        axes.semilogx([each[name] for name in inputs], range(len(inputs)), marker, label=label)
    axes.axvline(1, color="0.3", linewidth=1)
    axes.set_yticks(range(len(inputs)), [f"{name}, {d} inputs" for name, d in inputs.items()])
    axes.set(xlabel="gain over Sobol points at 64 calls", ylim=(len(inputs) - 0.5, -0.5))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(axis="y", color="0.9")
    figure.legend(frameon=False, loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=100)


def report(rows, folder):
    real = [row for row in rows if "model" in row]
    generated = [row for row in rows if "family" in row]
    tables = [_gains_table(real), _quantities_table(real)] if real else []
    if ours := where(real, method="bayesquad", calls=64):
        held = [f"{share:.0%}" for share in np.mean([row["held"] for row in ours], 0)]
        tables += [
            table([f"coverage at {level:.0%}" for level in LEVELS], [held]),
            doubts_line(ours),
        ]
    tables += [_ablation_table(generated)] if generated else []
    print(text := "\n\n".join(tables))
    (folder / "tables.md").write_text(text + "\n")
    if where(real, calls=64):
        _plot(real, folder / "simulators.png")
