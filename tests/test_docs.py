"""Runs the Python of the README and of each page, from top to bottom, in an empty folder."""

import re
from pathlib import Path

import pytest

import keras_tprism as tp

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def example(page):
    is_long = page.stem in ("graph-networks", "paths", "probabilities", "using-a-model")
    return pytest.param(page, id=page.name, marks=pytest.mark.slow if is_long else ())


@pytest.mark.parametrize("page", [example(x) for x in PAGES if blocks(x, "python")])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    for number, block in enumerate(blocks(page, "python"), 1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings]


def test_the_reference_names_all_that_is_public():
    text = (ROOT / "docs" / "api.md").read_text()
    names = [*tp.__all__, *tp.losses.__all__, *tp.optimizers.__all__]
    names += [name for name in vars(tp.TPrismLayer) if not name.startswith("_")]
    inherited = set(dir(tp.TPrismLayer.__base__))
    assert [x for x in names if x not in inherited and not re.search(rf"\b{x}\b", text)] == []


@pytest.mark.parametrize(("page", "count"), [("models.md", 9), ("graph-networks.md", 4)])
def test_a_page_of_models_shows_the_programs_as_they_are(page, count):
    shown = blocks(ROOT / "docs" / page, "prolog")
    programs = [
        re.sub(r"^%.*\n", "", path.read_text(), flags=re.MULTILINE)
        for path in (ROOT / "models").glob("*.pl")
    ]
    assert len(shown) == count
    assert [block for block in shown if block not in programs] == []
