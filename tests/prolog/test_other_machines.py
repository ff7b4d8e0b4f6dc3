"""What would break the child on another machine: its path, its standard input, a newer Prolog."""

import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest

import keras_tprism as tp
from keras_tprism import TPrismLayer
from keras_tprism.prolog import process

FOLDER = Path(process.__file__).parent
CONTROLS = "\u061c\u200e\u200f\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"


@pytest.fixture
def exchanges(monkeypatch):
    """The request and the log of each child."""
    found, real = [], process._supervise

    def supervise(folder, seconds):
        status = real(folder, seconds)
        found.append({x: (folder / x).read_text("utf-8") for x in ("request", "log")})
        return status

    monkeypatch.setattr(process, "_supervise", supervise)
    return found


@pytest.mark.parametrize("name", ["O'Brien", "a [1] {b,c} * $HOME ~ %p \\n", "Zoë 名前"])
def test_the_package_may_lie_in_any_folder(name, tmp_path, monkeypatch):
    shutil.copytree(FOLDER, tmp_path / name)
    monkeypatch.setattr(process, "_CHILD", tmp_path / name / "child.py")
    assert TPrismLayer(source="p :- scalar(2).").query("p") == 2


def test_the_pipe_to_the_parent_is_not_standard_input():
    """On Windows, whatever touches a pipe waits behind the read that watches the parent."""
    source = "p :- read(user_input, end_of_file), scalar(2)."
    layer = TPrismLayer(source=source, trusted=True, limits=tp.Limits(search_seconds=5))
    assert layer.query("p") == 2


def test_loading_our_prolog_prints_nothing(exchanges):
    TPrismLayer("distmult.pl")
    assert {x["log"] for x in exchanges} == {""}
    loading = "expand_file_name('*.pl', Files), load_files(Files, [if(not_loaded), imports([])])"
    command = ["swipl", "-q", "-f", "none", "-g", loading, "-t", "halt"]
    result = subprocess.run(command, cwd=FOLDER, capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")


def test_bidirectional_controls_in_data_are_sent_as_escapes(exchanges):
    names = [f"\u05d0{x}\\{x}b" for x in CONTROLS]
    facts = pd.DataFrame({"name": names, "value": range(len(names))})
    source = "p(X) :- known(X, N), atom(X), scalar(N), tensor(w(X), [])."
    layer = TPrismLayer(source=source, facts={"known": facts}, initializer="ones")
    layer.adapt(facts[["name"]])
    assert layer(layer.encode(facts[["name"]])).numpy()[:, 0].tolist() == facts.value.tolist()
    assert sorted(layer.embeddings("w").index) == sorted(names)
    sent = "".join(x["request"] for x in exchanges)
    assert "\u05d0" in sent
    assert set(CONTROLS).isdisjoint(sent)


def test_programs_and_goals_reach_the_reader_with_escapes_too():
    source = "% \u202bnote\u202c\nsize('a\u2067b', 3).\np(X) :- size(X, N), scalar(N)."
    layer = TPrismLayer(source=source)
    assert layer.query("p('a\u2067b')") == 3
    # Errors quote the text that the reader was given.
    with pytest.raises(tp.ProgramError) as caught:
        TPrismLayer(source="p :- absent('a\u202eb'), scalar(1).")
    assert caught.value.clause == "p :- absent('a\\x202e\\b'), scalar(1)."
    with pytest.raises(tp.ProgramError, match=r"cannot read the goal .*a\\\\x202e\\\\b"):
        TPrismLayer(source=source, goal="p('a\u202eb'")
