"""The manual's examples run, its links lead somewhere, and the reference is complete."""

import inspect
import re
from pathlib import Path

import pytest

import bayesquad as bq
from bayesquad.embeddings.table import REGISTERED
from tests.support import ROOT, python_blocks

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_CODE = [page for page in PAGES if python_blocks(page)]


def anchors(page: Path):
    headings = re.findall(r"^#+ (.+)$", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace, registered = {"__name__": "example"}, dict(REGISTERED)
    try:
        for block in python_blocks(page):
            exec(compile(block, page.name, "exec"), namespace)
    finally:
        REGISTERED.clear()
        REGISTERED.update(registered)
    assert namespace["bq"] is bq


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text(encoding="utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


@pytest.mark.parametrize("name", bq.__all__)
def test_the_reference_has_every_public_name_with_its_arguments(name):
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert re.search(rf"`{name}[`(]", text)
    shown = re.search(rf"`{name}\((.*?)\)`", text)
    if shown:
        listed = re.findall(r"(?:^|, )\**(\w+)", shown[1])
        assert listed == list(inspect.signature(getattr(bq, name)).parameters)


def test_the_readme_leads_to_every_page():
    manual = (ROOT / "README.md").read_text(encoding="utf-8").split("## Manual")[1]
    assert set(re.findall(r"\(docs/(.*?)\)", manual)) == {p.name for p in ROOT.glob("docs/*.md")}
