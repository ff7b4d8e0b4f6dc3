"""The forms and orders in which rows, known facts and candidates come."""

import warnings

import keras
import numpy as np
import pandas as pd
import pytest

import keras_tprism as tp
from keras_tprism import TPrismLayer, cli

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROWS = pd.DataFrame(
    [
        (100 + n, step, 100 + (n + step + k) % 12)
        for n in range(12)
        for step in (1, 5)
        for k in (0, 1)
    ],
    columns=["subject", "relation", "object"],
)
TEST, TRAIN = ROWS[::4], ROWS.drop(ROWS.index[::4])
BODY = ":- tensor(v(S),[i]), tensor(r(R),[i]), tensor(w(O),[i])."


@pytest.fixture(scope="module")
def layer():
    return TPrismLayer(source=f"rel(S,R,O) {BODY}", index_ranges={"i": 4}).adapt(ROWS)


@pytest.fixture(scope="module")
def expected(layer):
    metrics = tp.evaluate(layer, TEST, TRAIN)
    assert metrics["mrr"] > tp.evaluate(layer, TEST)["mrr"]
    return metrics


def test_known_and_rows_of_any_form(layer, expected):
    tuples = list(map(tuple, TRAIN.to_numpy().tolist()))
    for known in (
        TRAIN.astype(str),
        TRAIN.astype(float).astype(str),
        TRAIN.to_numpy(),
        tuples,
        list(TRAIN.to_numpy()),
        [tuples[:5], TRAIN[5:].astype(float)],
        TRAIN.to_dict("list"),
        TRAIN[["object", "subject", "relation"]],
    ):
        assert tp.evaluate(layer, TEST, known) == expected
    for rows in (TEST.astype(str), TEST.to_numpy(), TEST.to_numpy().tolist(), TEST.iloc[:, ::-1]):
        assert tp.evaluate(layer, rows, TRAIN) == expected


def test_candidates_of_any_form_count_once(layer, expected):
    every = np.arange(100, 112)
    for candidates in (every, every.astype(str), [*every.astype(float), *map(str, every)]):
        assert tp.evaluate(layer, TEST, TRAIN, candidates=candidates) == expected
    assert tp.predict(layer, "rel('100',1,X)", candidates=["103", 103])["O"].tolist() == [103]
    assert tp.neighbours(layer, "100", 3).equals(tp.neighbours(layer, np.int64(100), 3))


def test_a_table_is_set_by_symbols_of_any_form():
    layer = TPrismLayer(source="p(X) :- tensor(v(X),[]).").adapt([1, 2])
    layer.set_tensor("v", pd.DataFrame([5.0], ["2"]))
    assert layer.query("p(2)") == 5
    with pytest.raises(tp.DataError, match="twice"):
        layer.set_tensor("v", pd.DataFrame([5.0, 6.0], ["2", 2]))


def test_known_tells_apart_what_the_model_does():
    layer = TPrismLayer(
        source="p(X,Y) :- tensor(v(X),[]), tensor(v(Y),[]).", vocabularies={"v": [1, "1", 2]}
    )
    layer.set_tensor("v", [3, 2, 1])
    assert tp.predict(layer, "p(2,Y)", known=[(2, "1")])["Y"].tolist() == [1, 2]
    assert tp.predict(layer, "p(1,Y)", known=[("1", 2)])["Y"].tolist() == [1, "1", 2]


def test_columns_in_another_order_than_in_training_are_warned_of():
    source = ":- set_index_range(i,2). buys(U,I) :- tensor(u(U),[i]), tensor(v(I),[i])."
    rows = pd.DataFrame({"user": [1, 2, 3, 1], "item": [2, 3, 1, 3]})
    turned = rows[["item", "user"]]
    layer = tp.train(None, rows, False, source=source, epochs=1, verbose=False).model.layers[0]
    for use in (
        lambda: layer.encode(turned),
        lambda: tp.evaluate(layer, turned),
        lambda: tp.evaluate(layer, rows, known=turned),
        lambda: tp.predict(layer, rows[["item"]]),
        lambda: TPrismLayer(source=source).adapt(rows.to_numpy(), rows, turned),
    ):
        with pytest.warns(UserWarning, match=r"\['item', .* U, I .* adapted to \['user', 'item'"):
            use()
    for fitting in (
        turned.to_numpy(),
        rows.add_prefix("new_"),
        turned.set_axis(["I", "U"], axis=1),
    ):
        tp.evaluate(layer, fitting, rows)
    assert tp.predict(layer, rows[["item"]], k=1, open="U")["I"].tolist() == [2, 3, 1, 3]


@pytest.mark.parametrize(
    ("held", "given"),
    [
        ("2.0", "2"),
        ("007", 7),
        (7, "007"),
        ("Smith, J", '"Smith, J"'),
        ("b", " B"),
        ("é", "e\u0301"),
    ],
)
def test_known_in_another_spelling_is_warned_of(held, given):
    layer = TPrismLayer("distmult.pl").adapt([("a", "r", held), ("a", "r", "c")])
    tp.predict(layer, "rel(a,r,X)", known=[("a", "r", "c"), ("a", "r", "stranger")])
    with pytest.warns(UserWarning, match=f"lacks {given!r} in known=.* meant as {held!r}"):
        tp.predict(layer, "rel(a,r,X)", known=[("a", "r", "c"), ("a", "r", given)])


def test_known_that_filters_nothing_is_warned_of(layer):
    with pytest.warns(UserWarning, match=r"No row in known= .* \('a', 1, 'b'\)"):
        tp.evaluate(layer, TEST, [("a", 1, "b")])
    with pytest.warns(UserWarning, match="table 2 of known="):
        tp.predict(layer, "rel(100,1,X)", known=[TRAIN, TRAIN.to_numpy()[:, [0, 2, 1]]])
    tp.evaluate(layer, TEST, [TRAIN[:0], TRAIN[-1:]])


@pytest.mark.parametrize(
    "names",
    ["S O R", "s o r", "head tail relation", "source target edge_type", "subject object weight"],
)
def test_columns_are_taken_by_name(layer, names):
    shuffled = ROWS.iloc[:, [0, 2, 1]].set_axis(names.split(), axis=1)
    assert (layer.encode(shuffled) == layer.encode(ROWS.to_numpy())).all()


def test_roles_follow_the_variables_of_the_goal():
    layer = TPrismLayer(source=f"rel(R,S,O) {BODY}", index_ranges={"i": 4}).adapt(ROWS)
    assert layer.symbols("R") == [1, 5]
    assert tp.evaluate(layer, TEST)["head_mrr"] == tp.evaluate(layer, TEST, side="S")["S_mrr"]
    assert tp.evaluate_by_relation(layer, ROWS, column=0).index.tolist() == [1, 5]


def test_without_plain_roles_columns_go_by_position():
    layer = TPrismLayer(source="p(A,B,C) :- tensor(a(A),[]), tensor(b(B),[]), tensor(c(C),[]).")
    with pytest.warns(UserWarning, match="by position"):
        layer.adapt(ROWS[["subject", "object", "relation"]])
    assert layer.symbols("C") == [1, 5]
    assert (layer.encode(ROWS.set_axis(list("ACB"), axis=1))[:, 2] < 2).all()


def test_training_takes_columns_by_name():
    shuffled = ROWS[["object", "subject", "relation"]]
    options = {"index_ranges": {"i": 2}, "epochs": 1, "verbose": False}
    with pytest.warns(UserWarning, match="100% of these rows are among the model's facts"):
        run = tp.train("complex_rules.pl", shuffled, TEST.to_numpy(), triples_as="known", **options)
    assert run.train.equals(ROWS)
    assert set(run.model.layers[0].program.source.facts["known"].values[0]) == set(ROWS.subject)


def test_queries_by_name_and_whole_triples(layer):
    one = tp.predict(layer, "rel(X,1,101)", 2)["S"].tolist()
    assert tp.predict(layer, ROWS[["object", "relation"]][:1], 2)["S"].tolist() == one
    assert tp.predict(layer, [(1, 101)], 2, open="S")["S"].tolist() == one
    with pytest.raises(tp.DataError, match=r"leave O .* open"):
        tp.predict(layer, ROWS[["subject", "relation"]], open="S")
    before = TEST.copy()
    whole = tp.predict(layer, TEST, 2)
    assert whole["given"].tolist() == TEST["object"].repeat(2).tolist() and TEST.equals(before)
    assert whole.drop(columns="given").equals(tp.predict(layer, TEST.iloc[:, :2], 2))


def test_ranks_are_those_behind_the_metrics(layer, expected):
    rows = TEST.iloc[:, ::-1]
    ranks = tp.ranks(layer, rows, TRAIN)
    assert list(ranks) == [*rows, "head_rank", "tail_rank"] and ranks[list(rows)].equals(rows)
    assert (1 / ranks["head_rank"]).mean() == pytest.approx(expected["head_mrr"])
    for (s, r, o), rank in zip(TEST.to_numpy(), ranks["tail_rank"], strict=True):
        assert (
            tp.predict(layer, f"rel({s},{r},X)", 12, known=TRAIN)["O"].tolist()[int(rank) - 1] == o
        )
    with pytest.warns(UserWarning, match="Dropped 1"):
        kept = tp.ranks(layer, [(7, 1, 101), (100, 1, 101)], unknown="drop", side="R")
    assert kept.index.tolist() == [1] and list(kept)[-1] == "R_rank"


def test_an_inspected_argument_is_never_ranked_among_the_given_rows_alone():
    layer = TPrismLayer(source="p(X,Y) :- tensor(v(X),[]), scalar(Y).", initializer="ones")
    rows = [("a", 1), ("a", 2)]
    layer.adapt(rows)
    for call in (tp.evaluate, tp.ranks, tp.predict):
        with pytest.raises(tp.DataError, match="candidates="):
            call(layer, rows)
    ranks = tp.ranks(layer, rows, [("a", "4")], side="Y", candidates=["1", 2.0, 3, 4, "3"])
    assert ranks["Y_rank"].tolist() == [2, 2]


def test_the_command_line_reads_text_for_a_model_of_integers(
    layer, expected, tmp_path, capsys, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    model = keras.Sequential([keras.Input((3,), dtype="int32"), layer])
    tp.save_model(model, "m.keras")
    TEST.to_csv("test.csv", index=False)
    TRAIN.to_csv("train.csv", index=False)
    line = ["evaluate", "m.keras", "test.csv", "--known", "train.csv", "--ranks"]
    with warnings.catch_warnings():
        assert cli.main([*line, "ranks.csv"]) == 0
        assert f"{expected['mrr']:.4f}" in capsys.readouterr().out
        assert cli.main([*line, "nowhere/ranks.csv"]) != 0
    assert "--ranks takes a file" in capsys.readouterr().err
    written = pd.read_csv("ranks.csv")
    assert (written.to_numpy() == tp.ranks(layer, TEST, TRAIN).to_numpy()).all()


@pytest.mark.parametrize("goal", ["S,P,R", "P,R,O", "O,X,S"])
def test_queries_named_as_variables_that_sound_like_other_roles(goal):
    first, open, last = names = goal.split(",")
    body = ", ".join(f"tensor(t{n}({name}),[i])" for n, name in enumerate(names))
    layer = TPrismLayer(source=f"p({goal}) :- {body}.", index_ranges={"i": 4})
    layer.adapt(ROWS.set_axis(names, axis=1))
    found = tp.predict(layer, pd.DataFrame({last: [101], first: [100]}))
    pd.testing.assert_frame_equal(found.reset_index(drop=True), tp.predict(layer, "p(100,Y,101)"))
    assert set(found[open]) == {1, 5}
