"""The examples in a release's README and docs run unchanged, each page in an empty folder."""

import shlex

import pytest
from release_probes import each

import keras_tprism as tp
from keras_tprism import cli

PAGES = [
    pytest.param(page, x, id=f"{release}/{page}") for release, page, x in each("examples.json")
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
