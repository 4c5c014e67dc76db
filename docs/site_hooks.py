"""MkDocs hooks: the README is the home page, and the API reference lists the public names."""

from pathlib import Path

from mkdocs.structure.files import File

import bayesquad
import bayesquad.plots

DOCS = Path(__file__).parent

# A page that is not named here goes between the two lists, in alphabetical order.
FIRST = ["index", "tutorial", "integrate", "functionals"]
LAST = ["method", "default-model", "benchmarks", "paper", "architecture", "glossary"]
LAST += ["reference", "api", "contributing"]


def _from_root(name):
    return (DOCS.parent / name).read_text(encoding="utf-8").replace("](docs/", "](")


def _api():
    lines = ["# API reference"]
    for module in (bayesquad, bayesquad.plots):
        lines.append(f"## {module.__name__}")
        lines += [f"::: {module.__name__}.{name}" for name in sorted(module.__all__)]
    return "\n\n".join(lines)


def on_config(config):
    others = sorted({page.stem for page in DOCS.glob("*.md")} - {*FIRST, *LAST})
    config.nav = [f"{name}.md" for name in (*FIRST, *others, *LAST)]


def on_files(files, config):
    pages = {
        "index.md": _from_root("README.md"),
        "contributing.md": _from_root("CONTRIBUTING.md"),
        "api.md": _api(),
    }
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))


def on_page_markdown(markdown, **_):
    for name, page in (("README.md", "index.md"), ("CONTRIBUTING.md", "contributing.md")):
        markdown = markdown.replace(f"](../{name}", f"]({page}").replace(f"]({name}", f"]({page}")
    return markdown
