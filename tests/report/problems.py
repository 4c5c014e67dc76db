"""One report with every part, and with names that HTML, XML or matplotlib would misread."""

import tempfile
from functools import cache
from pathlib import Path

from scipy import stats

import bayesquad as bq

BOLD, MATHS, OUTPUT = "<b>x</b>", "$x_{$", '"><i>y & 温度'
TITLE = "</title><script>document.title = 1</script>"


@cache
def awkward_page():
    L = bq.Independent({BOLD: stats.norm(), MATHS: stats.norm(1, 2), "fixed\0\ud800": 2.0})
    result = bq.integrate(lambda x: {OUTPUT: x.sum()}, L, budget=16)
    options = {"quantiles": [0.975, 0.5], "thresholds": [4], "notes": ["<u>mesh</u> too coarse"]}
    with tempfile.TemporaryDirectory() as folder:
        bq.write_report(result, Path(folder, "page.html"), title=TITLE, **options)
        return Path(folder, "page.html").read_text(encoding="utf-8")
