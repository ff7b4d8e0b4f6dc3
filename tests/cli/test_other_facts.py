"""`--facts` in `evaluate` and `predict`, and `--explain`."""

import io
import json
import shlex

import keras
import pandas as pd
import pytest

import keras_tprism as tp
from keras_tprism import cli

FILES = {
    "other.tsv": "x p y, y q z, w q z",
    "more.tsv": "z p w",
    "test.tsv": "x p z, x p lone",
    "valid.tsv": "hermit q z",
    "strange.tsv": "x p y, y unheard z",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("other_facts")
    for name, text in FILES.items():
        (folder / name).write_text(text.replace(", ", "\n").replace(" ", "\t"))
    facts = pd.DataFrame([("a", "p", "b"), ("b", "q", "c")])
    options = {"hide": "fact", "inverse": True, "initializer": "zeros"}
    layer = tp.TPrismLayer("path_rules.pl", facts={"fact": facts}, **options).adapt(facts)
    layer.set_tensor("two(p,p,q)", 2)
    tp.save_model(keras.Sequential([keras.Input((3,), dtype="int32"), layer]), folder / "m.keras")
    return folder


@pytest.fixture
def command(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def run(line, status=0):
        found, shown = cli.main(shlex.split(line)), capsys.readouterr()
        assert found == status, shown.err
        return shown

    return run


def test_a_graph_of_new_entities_is_ranked_with_those_in_no_fact(command):
    known = "--known other.tsv --known valid.tsv"
    shown = command(f"evaluate m.keras test.tsv --facts fact=other.tsv {known} --side tail --json")
    assert json.loads(shown.out)["mean_rank"] == (1 + 2.5) / 2  # lone ties with x, w and hermit.
    assert "Read 3 facts from other.tsv" in shown.err
    assert "Of 6 entities, 2 are in no fact" in shown.err


def test_predict_chooses_among_the_new_entities_and_leaves_out_the_known(command):
    line = "predict m.keras rel(x,p,O) --facts fact/3=other.tsv --facts fact=more.tsv --json"
    assert [x["O"] for x in json.loads(command(line).out)] == list("zwxy")
    assert [x["O"] for x in json.loads(command(f"{line} --known other.tsv").out)] == list("zwx")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("test.tsv --facts fact=strange.tsv", "'unheard'. Remove the facts that have it"),
        ("strange.tsv --facts fact=other.tsv", "--unknown drop"),
        ("test.tsv --facts edge=other.tsv", "no facts named edge. It has fact/3."),
        ("test.tsv", "--facts fact=FILE"),
    ],
)
def test_mistakes_have_a_cure_on_the_command_line(command, line, message):
    shown = command(f"evaluate m.keras {line}", 1)
    assert message in shown.err and "adapt" not in shown.err


def test_the_wrong_graph_and_a_graph_with_the_test_rows_get_a_warning(command):
    assert "in no fact. Does" in command("evaluate m.keras more.tsv --facts fact=valid.tsv").err
    assert "100% of these rows" in command("evaluate m.keras more.tsv --facts fact=more.tsv").err


def test_only_rows_with_an_unknown_relation_are_dropped(command):
    shown = command("evaluate m.keras strange.tsv --facts fact=more.tsv --unknown drop --json")
    assert json.loads(shown.out)["dropped"] == 1


def test_answers_come_with_reasons_in_every_form(command):
    line = "predict m.keras rel(x,p,O) --facts fact=other.tsv --top 2 --explain"
    lines = [" ".join(x.split()) for x in command(line).out.splitlines()]
    assert lines[1:3] == ["x p z 2.0000 1", "+2.0000 x -p-> y -q-> z"]
    assert lines[4] == "no chain of facts raises this score"
    first, second = json.loads(command(f"{line} --json").out)
    fact = {"name": "fact", "arguments": ["x", "p", "y"], "backwards": False}
    assert first["chains"][0]["facts"][0] == fact and second["chains"] == []
    table = pd.read_csv(io.StringIO(command(f"{line} --chains 1 --csv -").out))
    assert table["chain"].tolist() == ["x -p-> y -q-> z", lines[4]]
