"""The child process: its sandbox, its failures, and data that looks like Prolog."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

import keras_tprism as tp
from keras_tprism import TPrismLayer
from keras_tprism.logic import terms
from keras_tprism.prolog import process

ODD_NAMES = [
    "NA",
    "007",
    "X",
    "_",
    "[]",
    "a b",
    "it's",
    '"',
    "\\",
    "a\nb",
    "\0",
    "名前",
    "😀",
    "''",
]
ODD_NAMES += ["'). :- halt. p('", "$slot", "end_of_file", "rows", "%", "/*", "\\x41\\", "{}", "é"]


@pytest.mark.parametrize(
    "attempt",
    [
        "p :- shell('touch {file}'), scalar(1).",
        "p :- open('{file}', write, _), scalar(1).",
        ":- open('{file}', write, _). p :- scalar(1).",
        "p :- atom_concat(te, ll, F), G =.. [F, '{file}'], G, scalar(1).",
        "p :- G = tell('{file}'), call(G), scalar(1).",
        "p :- G = tell('{file}'), ( G -> scalar(1) ; scalar(2) ).",
        "p :- forall(true, tell('{file}')), q. q :- scalar(1).",
        "p :- assertz((h :- tell('{file}'))), h, scalar(1). :- dynamic h/0.",
        "p :- system:tell('{file}'), scalar(1).",
        "values(_, [a]) :- tell('{file}'). p :- msw(s, a).",
        "get_values(_, [a]) :- tell('{file}'). p :- msw(s, a).",
        "tensor_atom(w, []) :- tell('{file}'). p :- tensor(w, []).",
        "p :- subgoal(tell('{file}'), []).",
        "p :- read_term_from_atom(a, _, []), halt, scalar(1).",
    ],
)
def test_the_sandbox_refuses(attempt, tmp_path):
    with pytest.raises(tp.ProgramError, match=r"trusted=True|subgoal/2 needs|permission"):
        TPrismLayer(source=attempt.format(file=tmp_path / "made"), goal="p")
    assert not (tmp_path / "made").exists()


def test_a_program_cannot_add_to_the_compiled_clauses(tmp_path):
    source = f"'p step'(_, _, _) :- tell('{tmp_path}/made'). p :- scalar(2)."
    assert TPrismLayer(source=source).query("p") == 2
    assert not (tmp_path / "made").exists()


def test_trust_lifts_the_sandbox_and_is_not_saved(tmp_path):
    source = f"p(N) :- open('{tmp_path}/made', append, S), close(S), scalar(N)."
    layer = TPrismLayer(source=source, trusted=True).adapt([1])
    (tmp_path / "made").unlink()
    loaded = TPrismLayer.from_config({**layer.get_config(), "trusted": True})
    assert loaded.query("p(1)") == 1
    with pytest.raises(tp.ProgramError, match="sandbox"):
        loaded.encode([2])
    assert not (tmp_path / "made").exists()


def test_halting_and_printing_do_no_harm(capfd):
    with pytest.raises(tp.ProgramError, match="ended before the search did"):
        TPrismLayer(source="p :- halt(3), scalar(1).", trusted=True)
    source = "p :- write('done.'), nl, format('~w~n', [noise]), writeln(noise), scalar(2)."
    assert TPrismLayer(source=source).query("p") == 2
    assert "noise" not in "".join(capfd.readouterr())


def test_a_child_that_hangs_is_killed(monkeypatch, tmp_path):
    (tmp_path / "child.py").write_text("import time; time.sleep(600)")
    monkeypatch.setattr(process, "_CHILD", tmp_path / "child.py")
    monkeypatch.setattr(process, "_GRACE_SECONDS", 0)
    with pytest.raises(tp.ProgramError, match=r"search_seconds=0\.3"):
        TPrismLayer("distmult.pl", limits=tp.Limits(search_seconds=0.3))


def test_the_child_ends_when_its_parent_does(tmp_path):
    request = 'request(m, none, [m-"p :- repeat, fail, scalar(1)."], [], '
    (tmp_path / "request").write_text(
        request + "options(false,false,false,true,0,600,99999999,9)).\nrows.\n"
    )
    child = subprocess.Popen(
        [sys.executable, "-P", process._CHILD], cwd=tmp_path, stdin=subprocess.PIPE
    )
    try:
        pulse = tmp_path / "pulse"
        while child.poll() is None and not (pulse.exists() and pulse.stat().st_size > 12):
            time.sleep(0.05)
        assert child.poll() is None
        child.stdin.close()
        assert child.wait(60) == 1
    finally:
        child.kill()


def test_a_missing_swi_prolog_says_how_to_install_it(monkeypatch, tmp_path):
    (tmp_path / "pyswip.py").write_text("raise ImportError('SWI-Prolog not found')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(tp.TPrismError, match="apt install swi-prolog-nox"):
        TPrismLayer("distmult.pl")


def test_threads_and_an_edited_file(tmp_path):
    with ThreadPoolExecutor(3) as pool:
        layers = list(pool.map(lambda n: TPrismLayer(source=f"p :- scalar({n})."), range(3)))
    assert [layer.query("p") for layer in layers] == [0, 1, 2]
    program = tmp_path / "edited.pl"
    program.write_text("p(N) :- scalar(N).")
    first = TPrismLayer(program)
    program.write_text("p(N) :- scalar(N * 10).")
    assert (first.query("p(2)"), TPrismLayer(program).query("p(2)")) == (2, 20)


def test_included_files_are_kept_with_the_layer(tmp_path):
    os.mkdir(tmp_path / "lib")
    files = {
        "main.psm": ":- include('lib/rules').\r\np(N) :- twice(N, M), scalar(M).\r\n",
        "lib/rules.pl": ":- [factor].\ntwice(N, M) :- factor('zwölf', F), M is N * F.",
        "lib/factor.pl": "factor('zwölf', 2).",
    }
    for (name, text), encoding in zip(files.items(), ("utf-8-sig", "utf-16", "utf-8"), strict=True):
        (tmp_path / name).write_bytes(text.encode(encoding))
    layer = TPrismLayer(tmp_path / "main.psm")
    for name in files:
        Path(tmp_path / name).unlink()
    assert layer.query("p(4)") == 8


def test_data_that_looks_like_prolog_stays_data():
    facts = pd.DataFrame({"name": ODD_NAMES, "value": range(len(ODD_NAMES))})
    source = "p(X) :- known(X, N), atom(X), scalar(N), tensor(w(X), [])."
    layer = TPrismLayer(source=source, facts={"known": facts}, initializer="ones")
    layer.adapt(facts[["name"]])
    assert layer(layer.encode(facts[["name"]])).numpy()[:, 0].tolist() == facts.value.tolist()
    assert sorted(layer.embeddings("w").index) == sorted(ODD_NAMES)


@pytest.mark.parametrize("term", [*ODD_NAMES, -3, 1e-20, 2.0, (), ("a", (1, 2.5))])
def test_terms_read_back(term):
    nested = terms.Struct("f g", (term, terms.Var("X")))
    assert terms.parse(terms.show(nested)) == nested
