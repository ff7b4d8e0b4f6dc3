"""`set_facts`, `set_tensor` on constants, and `adapt(facts=)`."""

import warnings

import keras
import numpy as np
import pandas as pd
import pytest

import keras_tprism as tp
from keras_tprism import DataError, TPrismLayer


def frame(text):
    return pd.DataFrame([row.split() for row in text.split(",")])


def features(names, start=1):
    return pd.DataFrame(start + np.arange(2.0 * len(names)).reshape(-1, 2), list(names))


OLD, NEW = frame("a p b, b q c, c p d, a q d"), frame("x p y, y q z, y p z")
NEIGHBOURS = "h(X) :- edge(X,Y), {}tensor(x(Y),[i]), tensor(w,[i])."
SEARCHED = "atom(X), "
EDGES, OTHER_EDGES = frame("a b, a c, b c"), frame("u v, u w, v t")


def rules(facts=OLD, **options):
    options = {"hide": "fact", "inverse": True, "initializer": "random_normal", **options}
    return TPrismLayer("path_rules.pl", facts={"fact": facts}, **options).adapt(facts)


def neighbours(test="", edges=EDGES, x=None):
    tensors = {"x": features("abc") if x is None else x}
    layer = TPrismLayer(source=NEIGHBOURS.format(test), facts={"edge": edges}, tensors=tensors)
    layer.adapt(edges[[0]]).set_tensor("w", [1, 10])
    assert layer.program.equations.graph.joins != bool(test)
    return layer


def outputs(layer, rows):
    return keras.ops.convert_to_numpy(layer(layer.encode(rows))).ravel().tolist()


def answers(layer, query="rel(x,p,O)"):
    return tp.predict(layer, query).set_index("O")["score"].to_dict()


def test_other_facts_give_what_a_new_layer_would_with_inverses_and_hiding():
    layer, fresh = rules(), rules(NEW)
    for name in ("two", "three"):
        fresh.set_tensor(name, layer.get_tensor(name))
    weights = list(layer.weights)
    layer.set_facts("fact", NEW)
    assert all(a is b for a, b in zip(weights, layer.weights, strict=True))
    assert layer.symbols("O") == ["x", "y", "z"]
    for query in ("rel(x,p,O)", "rel(z,q,O)"):
        assert answers(layer, query) == pytest.approx(answers(fresh, query))
    hidden = [np.asarray(x(x.encode(NEW), training=True)) for x in (layer, fresh)]
    np.testing.assert_allclose(*hidden)
    assert not np.allclose(hidden[0].ravel(), outputs(layer, NEW))
    with pytest.raises(DataError, match="unknown symbol 'a'"):
        layer.encode(OLD)
    assert layer.adapt(frame("x p lone")).symbols("O") == ["x", "y", "z", "lone"]


def test_facts_are_replaced_before_there_are_weights():
    layer = TPrismLayer("path_rules.pl", facts={"fact": OLD}, hide="fact")
    layer.set_facts("fact", frame("x new y, y new z"))
    assert sorted(answers(layer.adapt(frame("x new z")), "rel(x,new,O)")) == ["x", "y", "z"]


@pytest.mark.slow
def test_a_traced_model_follows_and_is_saved_and_exported_with_its_new_facts(tmp_path):
    layer = rules(loss=tp.losses.SampledSoftmax(None))
    model = keras.Sequential([layer])
    model.compile(optimizer=keras.optimizers.Adam())
    model.fit(layer.encode(OLD), verbose=0)
    model.predict(layer.encode(OLD), verbose=0)
    layer.set_facts("fact", NEW)
    model.fit(layer.encode(NEW), verbose=0)
    assert int(model.optimizer.iterations) == 2
    expected = outputs(layer, NEW)
    assert model.predict(layer.encode(NEW), verbose=0).ravel() == pytest.approx(expected)
    tp.save_model(model, tmp_path / "m.keras")
    loaded = tp.load_model(tmp_path / "m.keras").layers[0]
    assert outputs(loaded, NEW) == pytest.approx(expected)
    loaded.set_facts("fact", OLD)
    assert loaded.symbols("S") == list("abcd")
    if keras.backend.backend() == "tensorflow":
        import tensorflow as tf

        tp.export(model, tmp_path / "served")
        served = tf.saved_model.load(str(tmp_path / "served"))
        assert np.ravel(served.serve(layer.encode(NEW))) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "facts", "message"),
    [
        ("fact", frame("x p y, y unheard z"), r"symbol 'unheard'. Call layer.adapt\(facts="),
        ("fact", frame("x y"), "have 3 columns, but the new ones have 2"),
        ("fact", pd.DataFrame([["x", None, "y"]]), "the cell is empty"),
        ("facts", NEW, r"no facts named 'facts'. It has: \['fact'\]"),
    ],
)
def test_a_failed_call_leaves_the_layer_as_it_was(name, facts, message):
    layer = rules()
    before = outputs(layer, OLD)
    with pytest.raises(DataError, match=message):
        layer.set_facts(name, facts)
    assert outputs(layer, OLD) == before


def test_adapt_makes_rows_for_the_relations_of_facts_to_come():
    layer, facts = rules(), frame("x p y, y unheard z")
    before, row = outputs(layer, OLD), layer.get_tensor("two(p,p,q)")
    layer.adapt(facts={"fact": facts})
    assert outputs(layer, OLD) == before and layer.symbols("O") == list("abcd")
    layer.set_facts("fact", facts)
    assert layer.get_tensor("two(p,p,q)") == row
    assert answers(layer)["z"] == pytest.approx(layer.get_tensor("two(p,p,unheard)"))


def test_fewer_facts_and_none():
    layer = rules()
    outputs(layer, OLD)
    layer.set_facts("fact", OLD[:1])
    assert layer.symbols("O") == ["a", "b"] and "q" in layer.symbols("R")
    layer.set_facts("fact", OLD[:0])
    assert outputs(layer.adapt(OLD[:1]), OLD[:1]) == [0]


def test_entities_with_weights_stay():
    options = {"facts": {"known": OLD}, "hide": "known", "index_ranges": {"i": 2}}
    layer = TPrismLayer("complex_rules.pl", **options).adapt(OLD)
    before = layer.get_tensor("v")
    layer.set_facts("known", OLD[:1])
    assert layer.symbols("O") == list("abcd") and (layer.get_tensor("v") == before).all()
    with pytest.raises(DataError, match="weight v has learned nothing of the new symbol 'x'"):
        layer.set_facts("known", NEW)


def test_a_searched_program_searches_its_goals_again():
    source = "h(X) :- edge(X,Y), atom(X), tensor(w(Y),[])."
    layer = TPrismLayer(source=source, facts={"edge": EDGES}).adapt(["a", "b"])
    layer.set_tensor("w", [1, 10])
    assert outputs(layer, ["a"]) == [11]
    layer.set_facts("edge", frame("a c, n b"))
    assert outputs(layer, ["a", "n"]) == [10, 1]
    with pytest.raises(DataError, match="has no proof"):
        layer.encode(["b"])
    with pytest.raises(DataError, match="symbol 'z'"):
        layer.set_facts("edge", frame("a z"))
    layer.adapt(facts={"edge": frame("a z")}).set_facts("edge", frame("a z"))
    assert outputs(layer, ["a"]) == [layer.get_tensor("w(z)")]


@pytest.mark.parametrize("test", ["", SEARCHED])
@pytest.mark.parametrize("facts_first", [True, False])
@pytest.mark.parametrize(("edges", "names"), [(OTHER_EDGES, "tuvw"), (frame("u v"), "uv")])
def test_facts_and_constants_are_replaced_in_either_order(test, facts_first, edges, names):
    layer, x = neighbours(test), features(names, 5)
    outputs(layer, ["a"])
    calls = [lambda: layer.set_tensor("x", x), lambda: layer.set_facts("edge", edges)]
    calls.pop(facts_first)()
    if not test:
        with pytest.raises(DataError, match="Replace the rest too"):
            layer.encode(["u"])
    calls.pop()()
    expected = outputs(neighbours(test, edges, x), ["u"])
    assert outputs(layer, ["u"]) == expected
    assert outputs(TPrismLayer.from_config(layer.get_config()), ["u"])
    assert (layer.get_tensor("x") == x.to_numpy()).all()


@pytest.mark.parametrize("test", ["", SEARCHED])
def test_new_values_of_a_constant_reach_a_traced_model(test):
    layer = neighbours(test)
    model, ids = keras.Sequential([layer]), layer.encode(["b"])
    assert model.predict(ids, verbose=0).item() == 65
    layer.set_tensor("x", np.ones((3, 2)))
    assert model.predict(ids, verbose=0).item() == 11
    layer.set_tensor("x", features("dcba"))
    assert model.predict(layer.encode(["b"]), verbose=0).item() == 43


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.ones(3), "needs 2 axes"),
        (np.ones((3, 5)), "5"),
        (np.ones((4, 2)), "have names"),
        (np.full((3, 2), np.nan), "NaN"),
    ],
)
def test_a_constant_that_cannot_fit_is_refused_at_once(value, message):
    layer = neighbours()
    with pytest.raises(tp.TPrismError, match=message):
        layer.set_tensor("x", value)
    assert outputs(layer, ["b"]) == [65]


def test_rows_by_position_may_be_more_or_fewer_and_constants_wait_for_each_other():
    source = "h(X) :- tensor(a(X),[n]), tensor(x,[n,i]), tensor(w,[i])."
    layer = TPrismLayer(source=source, tensors={"a": np.eye(3), "x": np.ones((3, 2))})
    layer.set_tensor("w", [1, 10])
    for count in (5, 2):
        layer.set_tensor("a", np.ones((count, count)))
        layer.set_tensor("x", np.ones((count, 2)))
        assert outputs(layer, [count - 1]) == [11 * count]
    with pytest.raises(DataError, match="out of range"):
        layer.encode([2])


def test_a_constant_keeps_the_symbols_that_key_a_weight():
    source = "h(X) :- tensor(x(X),[i]), tensor(v(X),[i])."
    layer = TPrismLayer(source=source, tensors={"x": features("abc")})
    before = outputs(layer, ["a"])
    for names in ("abcd", "ab"):
        with pytest.raises(tp.TPrismError):
            layer.set_tensor("x", features(names))
    layer.set_tensor("x", features("abc")[::-1])
    assert outputs(layer, ["a"]) == before


def test_adapt_warns_of_another_graph_but_not_of_a_few_isolated_entities():
    other = frame("t p u, u p v, w q x, y q z")
    for rows in (other, iter([other])):
        with pytest.warns(UserWarning, match=r"7 of these \d+ symbols.* no fact.*set_facts"):
            rules().adapt(rows)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        rules().adapt(frame("x p y, a p z"))
        rules().adapt(other, facts={"fact": other})


@pytest.mark.parametrize(
    ("facts", "swapped"),
    [
        ("tea ann, jam ann", True),  # Other facts about the same symbols.
        ("tea ann, ann bob, jam bob, bob cy", True),
        ("ann jam, cy tea", False),
        ("x y, y z", False),
    ],
)
def test_facts_with_two_columns_swapped_get_a_warning(facts, swapped, recwarn):
    old = frame("ann tea, bob jam, bob ann, cy bob")
    layer = TPrismLayer(source="p(X) :- likes(X,_), tensor(w,[]).", facts={"likes": old})
    layer.set_facts("likes", frame(facts))
    assert any("columns 1 and 2 trade places" in str(x.message) for x in recwarn) == swapped


def test_rows_that_were_encoded_before_the_symbols_were_numbered_anew_get_a_warning():
    layer = rules()
    model, old = keras.Sequential([layer]), layer.encode(OLD)
    layer.set_facts("fact", pd.concat([OLD, frame("0 p a")]))
    with pytest.warns(UserWarning, match="encoded before set_facts"):
        layer(old.copy())
    new = layer.encode(OLD)
    assert (new != old).any()
    with pytest.warns(UserWarning, match="encoded before set_facts"):
        model.predict(old[:2], verbose=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        layer.set_facts("fact", pd.concat([OLD, frame("0 p a, d q z")]))  # Every id stays.
        layer(new)


def test_rows_of_another_graph_are_pointed_to_set_facts_and_its_own_facts_are_no_test():
    layer = rules()
    with pytest.raises(DataError, match=r"unknown symbol 'x'.*set_facts\('fact', frame\)"):
        tp.evaluate(layer, NEW)
    with pytest.raises(DataError, match=r"unknown symbol 'r'.*adapt\.$"):
        tp.evaluate(layer, frame("a r b"))
    with pytest.warns(UserWarning, match="About 50% of these rows are among the model's facts"):
        tp.evaluate(layer, frame("a p b, a p c"))


def test_adapt_prepares_for_several_tables_that_are_searched_together():
    source = "p(X) :- atom(X), edge(X,Y), open(Y), tensor(v(Y),[])."
    layer = TPrismLayer(source=source, facts={"edge": frame("a b"), "open": frame("b, c")})
    layer.adapt(["a"]).set_tensor("v(b)", 1)
    new = {"open": frame("b, d"), "edge": frame("a b, a d")}
    layer.adapt(facts=new).set_tensor("v(d)", 10)
    for name, rows in new.items():
        layer.set_facts(name, rows)
    assert layer.query("p(a)") == 11


@pytest.mark.parametrize(("old", "new"), [(int, str), (str, int), (float, str), (int, float)])
def test_goals_that_were_met_follow_the_facts_into_another_form(old, new):
    source = "r(X,Y) :- e(X,Y), scalar(1). r(X,Z) :- e(X,Y), r(Y,Z), scalar(0.5)."
    edges, rows = pd.DataFrame([(1, 2), (2, 3)]), pd.DataFrame([(1, 3), (1, 4), (2, 3)])
    layer = TPrismLayer(source=source, goal="r(X,Y)", facts={"e": edges.astype(old)})
    layer.adapt(rows, rows.astype(str), unproved="zero")
    layer.set_facts("e", pd.DataFrame([(1, 2), (2, 3), (3, 4)]).astype(new))
    for form in (int, str, float):
        assert np.ravel(layer(layer.encode(rows.astype(form)))).tolist() == [0.5, 0.25, 1]
    assert layer.query("r(1,4)") == layer.explain("r('1','4')")[0].value == 0.25


def test_facts_that_reorder_the_outcomes_of_a_switch_are_refused():
    source = "values(go(S),Ys) :- findall(Y,e(S,Y),Ys). p(S,Y) :- msw(go(S),Y)."
    layer = TPrismLayer(source=source, facts={"e": frame("a b, a c")}).adapt(frame("a b"))
    layer.set_tensor("go(a)", np.log([0.9, 0.1]))
    with pytest.raises(tp.ProgramError, match=r"go\(a\) has the outcomes \[c,b\] .* for \[b,c\]"):
        layer.set_facts("e", frame("a c, a b"))
    assert layer.query("p(a,b)") == pytest.approx(0.9)
