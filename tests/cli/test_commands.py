"""The commands, run in this process."""

import json
import re
import shlex
import time
import warnings
from pathlib import Path
from types import SimpleNamespace

import keras
import pytest

import keras_tprism as tp
from keras_tprism import cli
from keras_tprism.cli import parser

PAGE = Path(__file__).resolve().parents[2] / "docs" / "command-line.md"
FACTS = "Head;Tail;Relation\n007;New York;visited\n007;=1+1;knows\nNA;Köln;visited\nNA;007;knows\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("commands")
    (folder / "facts.csv").write_text(FACTS, "utf-16")
    (folder / "new.tsv").write_text("007\tvisited\tNew York\n007\tvisited\tNew Yorc\n")
    (folder / "wide.csv").write_text("who,did,whom,when\n007,visited,New York,1962\n")
    (folder / "titled.tsv").write_text("Facts\n007\tvisited\tNew York\n")
    (folder / "broken.pl").write_text("rel(S,R,O) :-\n    tensor(v(S),[i]) tensor(v(O),[i]).\n")
    with pytest.warns(UserWarning, match="Too few of the 4 rows"):
        facts = tp.read_triples(folder / "facts.csv")
        tp.train("complex.pl", facts, output=folder / "m.keras", epochs=20, verbose=False)
    return folder


@pytest.fixture
def command(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def run(line, status=0):
        capsys.readouterr()
        found = cli.main(shlex.split(line))
        shown = capsys.readouterr()
        assert found == status, shown.err
        return shown

    return run


def test_the_commands_of_the_page_run(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ran = 0
    for language, block in re.findall(r"```(\w+)\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL):
        if language == "python":
            exec(block, {})
        for line in block.replace("\\\n", " ").splitlines() if language == "sh" else ():
            assert command(line.removeprefix("keras-tprism ")).out
            ran += 1
    assert ran >= 8
    written = {"model.keras", "curves.png", "answers.csv", "transe.svg"}
    assert written <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.slow
def test_the_budget_counts_from_the_start_of_the_command(command, monkeypatch, tmp_path):
    line = f"train distmult.pl facts.csv -o {tmp_path}/m.keras --minutes 10 --epochs 30 --json"
    assert json.loads(command(line).out)["stopped"] == "epochs"
    monkeypatch.setattr(parser, "time", SimpleNamespace(monotonic=lambda: time.monotonic() - 600))
    shown = command(line)
    assert json.loads(shown.out)["stopped"] == "minutes"
    assert "Setting up took most of the time that --minutes allows" in shown.err


@pytest.mark.parametrize(
    "line",
    [
        "evaluate m.keras facts.csv --ranks ./facts.csv",
        "evaluate m.keras new.tsv --known facts.csv --csv facts.csv",
        "evaluate m.keras facts.csv --ranks both.csv --csv both.csv",
        "predict m.keras rel(na,knows,X) --candidates facts.csv --csv facts.csv",
    ],
)
def test_a_result_overwrites_no_file_of_its_command(command, line):
    assert "would overwrite" in command(line, 1).err
    assert Path("facts.csv").read_text("utf-16") == FACTS


def test_the_advice_on_labels_suits_a_shell(command, tmp_path):
    path, row = tmp_path / "marked.jsonl", {"head": "007", "relation": "knows", "tail": "NA"}
    path.write_text("\n".join(json.dumps(row | {"ok": n}) for n in (0, 1)))
    advice = command(f"evaluate m.keras {path}").err
    flag = "--columns head,relation,tail"
    assert f"remove the others from the file. To keep all, pass {flag}." in advice
    assert "rows as false" not in command(f"evaluate m.keras {path} {flag}").err


def test_evaluate_prints_what_the_library_returns(command):
    shown = command("evaluate m.keras new.tsv --known facts.csv --unknown drop --json")
    rows, known = tp.read_triples("new.tsv"), tp.read_triples("facts.csv")
    expected = tp.evaluate(keras.saving.load_model("m.keras"), rows[:1], known)
    assert json.loads(shown.out) == {**expected, "dropped": 1}
    assert shown.err == "warning: Dropped 1 of 2 rows with unknown symbols.\n"


def test_evaluate_by_relation_and_without_known_facts(command):
    shown = command("evaluate m.keras facts.csv --by-relation --json")
    assert {name: x["rows"] for name, x in json.loads(shown.out).items()} == {
        "knows": 2,
        "visited": 2,
    }
    assert "--known" in shown.err


def test_predict_keeps_names_and_guards_formulas(command):
    (best,) = json.loads(command("predict m.keras \"rel(X, visited, 'Köln')\" -k 1 --json").out)
    assert (best["S"], best["O"], best["rank"]) == ("NA", "Köln", 1)
    assert "007,knows,'=1+1," in command('predict m.keras "rel(007, knows, X)" -k 1 --csv -').out
    assert "=1+1" not in command('predict m.keras "rel(007, knows, X)" --known facts.csv').out
    Path("names.txt").write_text("NA\r\n\r\nKöln\r\n", "utf-8-sig")
    shown = command('predict m.keras "rel(007, knows, X)" --candidates names.txt --json')
    assert {answer["O"] for answer in json.loads(shown.out)} == {"NA", "Köln"}


def test_the_reader_takes_flags(command):
    for flags in ("wide.csv --columns who,did,whom", "titled.tsv --skip-lines 1 --separator tab"):
        assert json.loads(command(f"evaluate m.keras {flags} --json").out)["tail_mrr"] == 1


@pytest.mark.slow
def test_train_takes_a_saved_model_as_an_operator(command):
    layers = [keras.Input((2, 8)), keras.layers.Flatten(), keras.layers.Dense(8)]
    keras.Sequential(layers).save("net.keras")
    shown = command(
        "train conve.pl facts.csv --operator net=net.keras --index-range i=8 --epochs 2 "
        "--vocabulary new.tsv -o conve.keras --json -q"
    )
    assert json.loads(shown.out)["epoch"] == 2
    assert tp.load_model("conve.keras").layers[0].get_tensor("v('New Yorc')").shape == (8,)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("evaluate m.keras new.tsv", r"new\.tsv, fact 2.*'New York'.*--unknown drop"),
        ("evaluate m.keras wide.csv", "--columns 0,1,2"),
        ("evaluate m.keras titled.tsv", "--skip-lines 1"),
        ("evaluate m.keras absent.tsv", r"absent\.tsv"),
        ("evaluate facts.csv m.keras", "not a Keras model"),
        ('predict m.keras "rel(007, visted, X)"', "Did you mean 'visited'"),
        ('predict m.keras "rel(X, knows, Y)"', "exactly one variable"),
        ("equations broken.pl", r"broken\.pl, line 2"),
        ("equations compelx.pl", r"complex\.pl"),
        ("equations conve.pl", r"--operator net=FILE\.keras"),
        ("train gcn.pl facts.csv -o x.keras", "--triples-as"),
        ("train complex.pl facts.csv -o x.keras --no-valid --learning-rate 0", "--learning-rate"),
        ("train complex.pl facts.csv -o x.keras --plot x.doc", "--plot takes"),
    ],
)
def test_an_error_is_a_message_and_a_status(command, line, message):
    shown = command(line, status=1)
    assert re.match(f"error: .*{message}", shown.err), shown.err
    assert not shown.out


def test_a_misspelt_flag_gets_its_commands_usage_and_a_suggestion(capsys):
    with pytest.raises(SystemExit, match="2"):
        cli.main(shlex.split("train complex.pl facts.csv -o m.keras --minuts 1"))
    said = capsys.readouterr().err
    assert "usage: keras-tprism train" in said and "--minuts 1. Did you mean --minutes?" in said


def test_a_worker_checks_its_settings_before_it_joins(command):
    place = "--coordinator 127.0.0.1:1 --processes 2 --process-id 1"
    shown = command(f"worker complex.pl facts.csv -o w.keras {place} --minutes 0", status=1)
    assert "--minutes must be a positive number" in shown.err


def test_pairs_train_beside_a_side_table_with_a_header(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("likes.csv").write_text(
        "".join(f"u{u},i{(u + n) % 5}\n" for u in range(5) for n in (0, 1))
    )
    Path("tags.csv").write_text("item,tag\n" + "".join(f"i{n},t{n % 2}\n" for n in range(5)))
    Path("rec.pl").write_text("rec(U,I) :- likes(U,J), tag(J,T), tag(I,T), tensor(w(T),[]).")
    flags = "--facts tag/2=tags.csv --facts-header --no-valid --epochs 1"
    assert "as likes/2" in command(f"train rec.pl likes.csv -o m.keras {flags}").err
    assert tp.load_model("m.keras").layers[0].symbols("I") == [f"i{n}" for n in range(5)]


def test_a_run_of_steps_is_reported_in_steps(command):
    shown = command("train distmult.pl facts.csv --output steps.keras --steps 3 --no-valid")
    assert shown.out == "Saved the model of step 3 to steps.keras.\n"


def test_a_command_gives_a_warning_once(command, folder):
    (folder / "odd.pl").write_text("p(X,Y) :- e(X,Y), e(Y,Odd), tensor(w,[]).\n")
    with warnings.catch_warnings(action="always"):
        assert command("equations odd.pl").err.count("Odd stands only once") == 1
