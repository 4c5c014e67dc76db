"""Tables of the accuracy benchmark's runs."""

import numpy as np

OURS = "bayesquad"


def where(rows, **values):
    return [row for row in rows if all(row[key] == value for key, value in values.items())]


def _distinct(rows, key):
    return list(dict.fromkeys(row[key] for row in rows))


def _column(rows, key):
    return np.array([row[key] for row in rows], dtype=float)


def gain(rows, over, method=OURS):
    """The geometric mean of the ratio of errors."""
    theirs, ours = (_column(where(rows, method=name), "error") for name in (over, method))
    return np.exp(np.log(theirs / ours).mean())


def _honesty(rows, method):
    """Coverage, width and seconds."""
    own = where(rows, method=method)
    covered, seconds = _column(own, "covered").mean(), _column(own, "seconds").mean()
    if np.isnan(covered):
        return ["", "", f"{seconds:.2g}"]
    width = np.median(_column(own, "half_width") / _column(own, "error"))
    return [f"{covered:.0%}", f"{width:.1f}", f"{seconds:.2g}"]


def ratio_text(value):
    return f"{float(f'{value:.2g}'):,.0f}" if value >= 9.95 else f"{value:#.2g}"


def table(header, lines):
    return "\n".join(
        "| " + " | ".join(line) + " |" for line in [header, ["---"] * len(header), *lines]
    )


def _by_family(rows):
    """Our gain over the best cheap method, our coverage and our width."""
    baseline = next((m for m in ("Sobol", "Monte Carlo") if where(rows, method=m)), None)
    settings, lines = _distinct(rows, "setting"), []
    for family in [*_distinct(rows, "family"), "all"]:
        own = rows if family == "all" else where(rows, family=family)
        cells = []
        for setting in settings:
            part = where(own, setting=setting)
            ratio = [ratio_text(gain(part, baseline))] if baseline else []
            cells.append(" / ".join([*ratio, *_honesty(part, OURS)[:2]]))
        lines.append([family, *cells])
    title = f"{f'gain over {baseline} / ' if baseline else ''}coverage / width"
    return table([title, *settings], lines)


def _by_method(rows):
    lines = [
        [setting, method, ratio_text(gain(part, method)), *_honesty(part, method)]
        for setting in _distinct(rows, "setting")
        for part in [where(rows, setting=setting)]
        for method in _distinct(part, "method")
    ]
    return table(["setting", "method", "our gain", "coverage", "width", "seconds"], lines)


def _tolerances(rows):
    lines = []
    for setting in _distinct(rows, "setting"):
        runs = where(rows, setting=setting)
        done, rtol = where(runs, converged=True), float(setting.split()[-1])
        within = sum(row["error"] <= rtol * abs(row["truth"]) for row in done)
        calls = np.median(_column(done, "calls")) if done else np.nan
        lines.append([setting, str(len(runs)), str(len(done)), str(within), f"{calls:.0f}"])
    return table(["tolerance", "runs", "converged", "of these, within it", "median calls"], lines)


def report(part, rows, folder):
    tables = [_tolerances(rows)] if part == "tolerance" else [_by_family(rows), _by_method(rows)]
    text = "\n\n".join([f"## {part}", *tables]) + "\n"
    print(text, flush=True)
    (folder / f"{part}.md").write_text(text)
