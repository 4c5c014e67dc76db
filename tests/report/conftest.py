import pytest

import bayesquad as bq
from tests.report.page import Page


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "a page.html"

    def write(result, **options):
        bq.write_report(result, path, **options)
        return Page(path.read_text(encoding="utf-8"))

    return write
