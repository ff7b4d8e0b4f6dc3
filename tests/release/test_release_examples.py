"""The examples in a release's README and docs run unchanged, each page in an empty folder."""

import re
import shlex
from pathlib import Path

import pytest
from release_probes import each

import keras_tprism as tp
from keras_tprism import cli

DOCS = Path(__file__).resolve().parents[2] / "docs"


def is_todays(page, blocks):
    """Whether the page still has just these examples, all in Python, which `test_docs.py` runs."""
    text = (DOCS / page).read_text("utf-8") if (DOCS / page).exists() else ""
    todays = re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    return [x.splitlines() for x in todays] == [block["lines"] for block in blocks]


PAGES = [
    pytest.param(page, blocks, id=f"{release}/{page}")
    for release, page, blocks in each("examples.json")
    if not is_todays(page, blocks)
]


def write_spreadsheet():
    """The README's commands take the reader's own file, and ask it about Austria's borders."""
    facts = tp.datasets.load("geonames").train
    europe = facts.query("relation == 'in_continent' and object == 'europe'")["subject"]
    facts[facts["subject"].isin(europe)].to_excel("facts.xlsx", index=False)


@pytest.mark.slow
@pytest.mark.parametrize(("page", "blocks"), PAGES)
def test_the_examples_of_a_release_run(page, blocks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page == "README.md":
        write_spreadsheet()
    names = {"__name__": "page"}
    for number, block in enumerate(blocks, 1):
        text = "\n".join(block["lines"])
        if block["language"] == "python":
            exec(compile(text, f"{page}, block {number}", "exec"), names)
            continue
        for line in text.replace("\\\n", "").splitlines():
            program, *words = shlex.split(line, comments=True)
            assert program == "keras-tprism"
            assert cli.main(words) == 0, line
