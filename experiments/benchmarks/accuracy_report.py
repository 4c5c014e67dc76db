"""Tables and plots of the accuracy benchmark's runs."""

import numpy as np
from matplotlib.figure import Figure

OURS = "bayesquad"


def _where(rows, **values):
    return [row for row in rows if all(row[key] == value for key, value in values.items())]


def _distinct(rows, key):
    return list(dict.fromkeys(row[key] for row in rows))


def _column(rows, key):
    return np.array([row[key] for row in rows], dtype=float)


def gain(rows, over, method=OURS):
    """The geometric mean of the ratio of errors."""
    theirs, ours = (_column(_where(rows, method=name), "error") for name in (over, method))
    return np.exp(np.log(theirs / ours).mean())


def _honesty(rows, method):
    """Coverage, width and seconds."""
    own = _where(rows, method=method)
    covered, seconds = _column(own, "covered").mean(), _column(own, "seconds").mean()
    if np.isnan(covered):
        return ["", "", f"{seconds:.2g}"]
    width = np.median(_column(own, "half_width") / _column(own, "error"))
    return [f"{covered:.0%}", f"{width:.1f}", f"{seconds:.2g}"]


def _ratio(value):
    return f"{float(f'{value:.2g}'):,.0f}" if value >= 9.95 else f"{value:#.2g}"


def _table(header, lines):
    return "\n".join(
        "| " + " | ".join(line) + " |" for line in [header, ["---"] * len(header), *lines]
    )


def _by_family(rows):
    """Our gain over the best cheap method, our coverage and our width."""
    baseline = next((m for m in ("Sobol", "Monte Carlo") if _where(rows, method=m)), None)
    settings, lines = _distinct(rows, "setting"), []
    for family in [*_distinct(rows, "family"), "all"]:
        own = rows if family == "all" else _where(rows, family=family)
        cells = []
        for setting in settings:
            part = _where(own, setting=setting)
            ratio = [_ratio(gain(part, baseline))] if baseline else []
            cells.append(" / ".join([*ratio, *_honesty(part, OURS)[:2]]))
        lines.append([family, *cells])
    title = f"{f'gain over {baseline} / ' if baseline else ''}coverage / width"
    return _table([title, *settings], lines)


def _by_method(rows):
    lines = [
        [setting, method, _ratio(gain(part, method)), *_honesty(part, method)]
        for setting in _distinct(rows, "setting")
        for part in [_where(rows, setting=setting)]
        for method in _distinct(part, "method")
    ]
    return _table(["setting", "method", "our gain", "coverage", "width", "seconds"], lines)


def _tolerances(rows):
    lines = []
    for setting in _distinct(rows, "setting"):
        runs = _where(rows, setting=setting)
        done, rtol = _where(runs, converged=True), float(setting.split()[-1])
        within = sum(row["error"] <= rtol * abs(row["truth"]) for row in done)
        calls = np.median(_column(done, "calls")) if done else np.nan
        lines.append([setting, str(len(runs)), str(len(done)), str(within), f"{calls:.0f}"])
    return _table(["tolerance", "runs", "converged", "of these, within it", "median calls"], lines)


def _plot(rows, path):
    """Each family's gains over the baseline, and each run's interval against its error."""
    baseline = "Sobol" if _where(rows, method="Sobol") else "Monte Carlo"
    families, settings = _distinct(rows, "family"), _distinct(rows, "setting")
    methods = [m for m in _distinct(rows, "method") if m not in ("Sobol", "Monte Carlo")]
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    series = [(setting, method) for setting in settings for method in methods]
    for index, (setting, method) in enumerate(series):
        part, label = _where(rows, setting=setting), f"{method}, " * (len(methods) > 1) + setting
        style = {"color": f"C{index}", "linestyle": ""}
        if len(methods) > 1:
            style.update(color=f"C{methods.index(method)}", marker="os"[settings.index(setting)])
        gains = [gain(_where(part, family=family), baseline, method) for family in families]
        places = np.arange(len(families)) + 0.5 * ((index + 0.5) / len(series) - 0.5)
        left.semilogx(gains, places, label=label, **{"marker": "o", **style})
        own = _where(part, method=method)
        errors, widths = (
            _column(own, k) / abs(_column(own, "truth")) for k in ("error", "half_width")
        )
        right.loglog(errors, widths, markersize=3, alpha=0.7, **{"marker": "o", **style})
    left.axvline(1, color="0.3", linewidth=1)
    left.set_yticks(range(len(families)), families)
    left.set(xlabel=f"gain over {baseline} (its error / the method's)", title="Accuracy")
    left.invert_yaxis()
    left.legend(fontsize="small", loc="lower right")
    ends = np.array(right.get_xlim())
    right.plot(ends, ends, color="0.3", linewidth=1, label="covered above this line")
    right.set(xlabel="relative error", ylabel="relative half-width of the 95% interval")
    right.set(title="Error bars", xlim=ends)
    right.legend(frameon=False, fontsize="small")
    figure.savefig(path, dpi=100)


def report(part, rows, folder):
    tables = [_tolerances(rows)] if part == "tolerance" else [_by_family(rows), _by_method(rows)]
    text = "\n\n".join([f"## {part}", *tables]) + "\n"
    print(text, flush=True)
    (folder / f"{part}.md").write_text(text)
    if len(_distinct(rows, "method")) > 1:
        _plot(rows, folder / f"{part}.png")
