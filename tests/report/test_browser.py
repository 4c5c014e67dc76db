"""A report in a real browser: offline, on a desktop, on a phone and on paper."""

import re
import shutil

import numpy as np
import pytest

import bayesquad as bq
from tests.report.problems import BOLD, MATHS, OUTPUT, TITLE, awkward_page

PAPER = 680
"""The width of an A4 sheet within the page's margins, in CSS pixels."""

CUT_OFF = "boxes => boxes.filter(box => box.scrollWidth > box.clientWidth).length"


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    programs = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    if not (program := next(filter(None, programs), None)):
        pytest.skip("needs Chromium on the PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture(scope="module")
def opened(browser, tmp_path_factory):
    """The page, its address, what it asked for, and what the browser complained of."""
    path = tmp_path_factory.mktemp("browser") / "page.html"
    path.write_text(awkward_page(), encoding="utf-8")
    page, requests, complaints = browser.new_page(offline=True), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.goto(path.as_uri())
    return page, path.as_uri(), requests, complaints


def test_the_page_needs_nothing_else_and_its_pictures_load(opened):
    page, address, requests, complaints = opened
    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert not complaints
    assert page.eval_on_selector_all("img", "all => all.map(i => i.naturalWidth > 0)") == [True] * 5
    links = page.eval_on_selector_all("a[href^='#']", "all => all.map(a => a.hash)")
    assert links and all(page.locator(link).count() == 1 for link in links)


def test_names_are_shown_as_they_were_typed(opened):
    page = opened[0]
    assert page.title() == page.inner_text("h1") == TITLE
    assert page.locator("#runs thead th").all_inner_texts()[1:3] == [BOLD, MATHS]
    assert OUTPUT in page.inner_text("#output-1 h2")
    assert page.locator("script, i, u, th b").count() == 0


@pytest.mark.parametrize(("width", "columns"), [(1280, 2), (340, 1)])
def test_the_layout_fits_the_screen(opened, width, columns):
    page = opened[0]
    page.set_viewport_size({"width": width, "height": 700})
    assert page.eval_on_selector_all("html, .scroll:has(.shares)", CUT_OFF) == 0
    boxes = [image.bounding_box() for image in page.locator("img").all()]
    assert len({box["x"] for box in boxes}) == columns
    assert min(box["width"] for box in boxes) > 300


def test_the_page_prints_on_a_few_sheets(opened):
    sheets = re.findall(rb"/Type\s*/Page\b", opened[0].pdf(format="A4"))
    assert 2 <= len(sheets) <= 4


def test_no_column_of_a_wide_table_is_lost_on_paper(browser, tmp_path):
    x = np.random.default_rng(0).normal(size=(2, 30)) * np.logspace(-9, 9, 30)
    L = bq.Gaussian(np.zeros(30), np.logspace(-18, 18, 30))
    bq.write_report(bq.estimate(x, [1.0, 2.0], L), tmp_path / "wide.html")
    page = browser.new_page(viewport={"width": PAPER, "height": 1000})
    page.emulate_media(media="print")
    page.goto((tmp_path / "wide.html").as_uri())
    assert page.eval_on_selector_all("html, .scroll", CUT_OFF) == 0
    assert page.locator("#runs td:visible").count() == 2 * 31
