"""Goals whose subject, relation and object stand in another order, or are not all used."""

import warnings

import numpy as np
import pandas as pd
import pytest

import keras_tprism as tp

FACTS = pd.DataFrame(
    [
        (f"p{a}", relation, f"p{b}")
        for a in range(40)
        for b in range(40)
        for step, relation in enumerate(["knows", "follows", "avoids"])
        if a != b and b // 4 == (a // 4 + step) % 10
    ],
    columns=["subject", "relation", "object"],
)
QUICK = {"index_ranges": {"i": 8}, "epochs": 2, "verbose": False}


def distmult(arguments, subject="S", relation="R", object_="O"):
    factors = f"tensor(e({subject}),[i]), tensor(r({relation}),[i]), tensor(e({object_}),[i])"
    return f"rel({arguments}) :- {factors}."


def mrr_by_hand(layer, rows):
    e, r = layer.embeddings("e"), layer.embeddings("r")
    true, ranks = set(FACTS.itertuples(index=False, name=None)), []
    for s, relation, o in rows[FACTS.columns].to_numpy():
        tails, heads = [(s, relation, x) for x in e.index], [(x, relation, o) for x in e.index]
        for given, answer, facts in ((s, o, tails), (o, s, heads)):
            scores = e @ (e.loc[given] * r.loc[relation])
            rivals = scores[[fact not in true for fact in facts]]
            ranks.append(1 + (rivals > scores[answer]).sum())
    return np.mean(1 / np.array(ranks))


@pytest.mark.parametrize(
    ("source", "advice"),
    [
        (distmult("R,S,O"), "S, R, O"),
        (distmult("S,O,R"), "S, R, O"),
        (distmult("X,Y,R", "X", "R", "Y"), "X, R, Y"),
    ],
)
def test_training_predicts_subjects_and_objects_wherever_they_stand(source, advice, capsys):
    options = QUICK | {"verbose": True, "refit": False, "popularity": 0.05, "neighbourhoods": True}
    with pytest.warns(UserWarning, match=f"no inverses.*in the order {advice}"):
        run = tp.train(None, FACTS, source=source, **options)
    layer = run.model.layers[0]
    assert "40 entities and 3 relations" in capsys.readouterr().err
    assert (run.settings.inverse, run.settings.negatives) == (False, 40)
    assert list(layer.loss.corrupt) == advice.split(", ")[::2]
    expected = mrr_by_hand(layer, run.valid)
    assert run.best["val_mrr"] == pytest.approx(expected)
    assert tp.evaluate(layer, run.valid, FACTS)["mrr"] == pytest.approx(expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("names", ["P,R,Q", "P,A,Q", "A,B,Type", "S,T,D"])
def test_a_name_that_only_sounds_like_a_relation_moves_no_side(names):
    layer = tp.TPrismLayer(source=distmult(names, *names.split(",")), index_ranges={"i": 8})
    rows = FACTS[::20].to_numpy()
    found = tp.evaluate(layer.adapt(FACTS.to_numpy()), rows, FACTS.to_numpy())
    assert found["mrr"] == pytest.approx(mrr_by_hand(layer, FACTS[::20]))


def test_columns_named_by_role_reach_their_variables_or_warn():
    def adapted(names):
        layer = tp.TPrismLayer(source=distmult(names, *names.split(",")), index_ranges={"i": 8})
        return layer.adapt(FACTS)

    assert len(adapted("P,R,Q").symbols("R")) == 3
    for names, wrong, right in (("P,A,Q", "P", "A"), ("S,T,D", "D", "T")):
        with pytest.warns(UserWarning, match=f"{wrong} of .* column 'relation'.* take {right} for"):
            adapted(names)


@pytest.mark.parametrize("labels", ["object subject", "target source", "subject relation", "s R"])
def test_a_goal_of_two_ends_warns_of_columns_with_other_roles(labels):
    layer = tp.TPrismLayer("distmult.pl", goal="rel(S,knows,O)")
    pairs = FACTS[["subject", "object"]]
    with warnings.catch_warnings(action="error"):
        for fitting in ("subject object", "source target", "subject label", "value item"):
            layer.adapt(pairs.set_axis(fitting.split(), axis=1))
    for use in (layer.encode, lambda frame: tp.predict(layer, frame[:1])):
        with pytest.warns(UserWarning, match=r"by position.*stand for S, O of rel\(S,knows,O\)"):
            use(pairs.set_axis(labels.split(), axis=1))


@pytest.mark.filterwarnings("error:.*inverses")
def test_an_object_may_stand_first_and_keep_the_inverses():
    run = tp.train(None, FACTS, source=distmult("O,R,S"), refit=False, **QUICK)
    assert run.settings.inverse
    assert run.best["val_mrr"] == pytest.approx(tp.evaluate(run.model, run.valid, FACTS)["mrr"])


def test_inverses_warn_of_a_relation_that_is_not_second():
    with pytest.warns(UserWarning, match="swaps S with R, and inverts O"):
        tp.TPrismLayer(source=distmult("S,O,R"), index_ranges={"i": 8}, inverse=True)


def test_an_unused_relation_is_refused_with_its_cure():
    source = "rel(S,_,O) :- tensor(e(S),[i]), tensor(e(O),[i])."
    with pytest.raises(tp.ProgramError, match=r"never uses argument 2.*drop it from the goal"):
        tp.train(None, FACTS, source=source, **QUICK)


def test_inverses_are_no_answers_where_entities_and_relations_share_a_table():
    source = "rel(S,R,O) :- tensor(e(S),[i]), tensor(e(R),[i]), tensor(e(O),[i])."
    layer = tp.TPrismLayer(source=source, index_ranges={"i": 8}, inverse=True).adapt(FACTS)
    answers = tp.predict(layer, "rel(p1, knows, X)", k=999)["O"]
    assert set(answers) == set(FACTS.to_numpy().ravel())


TIMED = FACTS.assign(time=[f"y{n % 5}" for n in range(len(FACTS))])


def timed(arguments, names="S,R,O,T"):
    s, r, o, t = names.split(",")
    return distmult(arguments, s, r, o).replace("[i]).", f"[i]), tensor(w({t}),[i]).")


@pytest.mark.parametrize(
    "labels",
    [
        "subject relation object time",
        "head relation tail t",
        "source edge target year",
        "head relation target t",
    ],
)
@pytest.mark.parametrize("arguments", ["S,R,O,T", "T,S,R,O", "S,R,T,O"])
def test_four_columns_in_any_order_find_their_variables(arguments, labels):
    layer = tp.TPrismLayer(source=timed(arguments), index_ranges={"i": 8})
    in_order = TIMED.set_axis(list("SROT"), axis=1)[arguments.split(",")].to_numpy()
    expected, frame = layer.adapt(in_order).encode(in_order), TIMED.set_axis(labels.split(), axis=1)
    for order in ([0, 1, 2, 3], [3, 0, 1, 2], [2, 1, 0, 3]):
        np.testing.assert_array_equal(layer.encode(frame.iloc[:, order]), expected)
    np.testing.assert_array_equal(layer.encode(TIMED.iloc[:, [0, 1, 3, 2]]), expected)
    answers = tp.predict(layer, TIMED[:1].drop(columns="object"), k=99)
    assert set(answers["O"]) == set(TIMED.object)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*no inverses")
@pytest.mark.parametrize("arguments", ["S,R,O,T", "T,S,R,O", "S,R,T,O"])
def test_a_fourth_column_is_not_predicted(arguments, capsys):
    run = tp.train(None, TIMED, source=timed(arguments), refit=False, **QUICK | {"verbose": True})
    said = capsys.readouterr().err
    assert "40 entities and 3 relations" in said and "to predict S and O" in said
    assert run.settings.inverse == (arguments == "S,R,O,T")
    for side in ("both", ["S", "O"]):
        found = tp.evaluate(run.model, run.valid, TIMED, side=side)
        assert run.best["val_mrr"] == pytest.approx(found["mrr"])


def test_training_warns_if_it_does_not_predict_the_two_columns_that_are_alike():
    source = timed("When,Who,Did,Whom", "Who,Did,Whom,When")
    with pytest.warns(UserWarning, match="predicts When and Did .* though Who and Whom share"):
        tp.train(None, TIMED.iloc[:, [3, 0, 1, 2]].to_numpy(), source=source, **QUICK)


@pytest.mark.filterwarnings("error:.*never uses")
@pytest.mark.parametrize("arguments", ["S,R,O,T", "T,S,R,O"])
def test_a_label_may_stand_anywhere(arguments):
    source = timed(arguments).replace("e(O),[i]", "e,[j,i]")
    run = tp.train(None, TIMED, source=source, refit=False, **QUICK)
    assert run.best["val_mrr"] == pytest.approx(tp.evaluate(run.model, run.valid, TIMED)["mrr"])


RULES = """
rel({0}) :- fact({0}), tensor(one(R),[]).
rel({0}) :- fact({1}), fact({2}), tensor(two(R,A,B),[]).
"""


@pytest.mark.filterwarnings("ignore:.*no inverses")
@pytest.mark.parametrize("goals", ["O,R,S X,A,S O,B,X", "S,O,R S,X,A X,O,B"])
def test_hidden_facts_are_set_in_the_order_of_the_goal(goals):
    facts = FACTS.sample(frac=0.5, random_state=0)
    layer = tp.train(
        None, facts, False, source=RULES.format(*goals.split()), epochs=1, verbose=False
    ).model.layers[0]
    before = layer(layer.encode(FACTS))
    layer.set_facts("fact", facts)
    np.testing.assert_allclose(layer(layer.encode(FACTS)), before, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("goals", "labels", "inverse"),
    [
        ("S,R,O S,A,X X,B,O", "S O R", False),
        ("O,R,S X,A,S O,B,X", "subject relation object", False),
        ("S,R,O,T S,A,X,T X,B,O,T", "T O S R", True),
    ],
)
def test_a_new_layers_hidden_facts_are_read_as_its_rows_are(goals, labels, inverse):
    rows = FACTS.set_axis(list("SRO"), axis=1).assign(T="now")[goals.split()[0].split(",")]
    named = rows.join(FACTS)[labels.split()]
    options = {"source": RULES.format(*goals.split()), "hide": "fact", "inverse": inverse}
    layer = tp.TPrismLayer(facts={"fact": named}, initializer="ones", **options).adapt(named)
    layer.set_tensor("two", np.zeros_like(layer.get_tensor("two")))
    np.testing.assert_array_equal(layer(layer.encode(named)), 1)  # Each row finds itself,
    np.testing.assert_array_equal(layer(layer.encode(named), training=True), 0)  # unless hidden.
