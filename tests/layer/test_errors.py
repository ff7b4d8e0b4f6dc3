"""Bad input gets an error that names the cause, the place and the cure."""

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

import keras_tprism as tp
from keras_tprism import TPrismLayer

RANGES = ":- set_index_range(i,2), set_index_range(j,3). q :- tensor(a,[i]).\n"


@pytest.mark.parametrize(
    ("clause", "message"),
    [
        ("p :- tensor(a,[i]) tensor(b,[i]).", "syntax error: operator expected"),
        ("p :- tensor(a,[i])", "syntax error"),
        ("p :- tensr(a,[i]).", "unknown predicate tensr/2. Did you mean tensor/2"),
        ("p :- q, findall(X, missing(X), _).", "unknown predicate missing/1"),
        ("p :- operator(rleu), q.", "unknown operator rleu. Did you mean relu"),
        (
            "p :- q, tensor(a,[j]).",
            "shape mismatch: the index i has size 2 by the range of i, but 3 by the range of j",
        ),
        ("p :- q, tensor(a,[i,j]).", "shape mismatch: a has . indices here"),
        ("p :- q ; tensor(b,[]).", "terms of a sum need the same shape"),
        ("p :- subgoal(q,[i,j]).", "one name for each"),
        ("p :- tensor(b,[k]).", r"index k has no range. Add `:- set_index_range\(k, N\)"),
        ("p :- tensor(b(_),[i]).", r"tensor\(b\(_\),\[i\]\) is not ground"),
        ("p :- tensor(b,[I]).", "not ground"),
        (r"p :- \+ q.", "under negation"),
        ("p :- ( q -> true ; true ).", "in a condition"),
        ("p :- findall(x, q, _).", "under findall/3"),
        ("p :- q, !.", "before a cut"),
        ("p :- q, free([j]).", "must list indices of the body"),
        ("p :- operator(softmax), q, q.", "last free index"),
        ("p :- msw(coin,h).", "values/2"),
        ("p :- X is foo+1, scalar(X).", "a number is needed here, but the symbol foo"),
        ("p :- scalar(heavy).", "a number is needed here, but the symbol heavy"),
        ("p :- scalar(twice(1)).", "twice/1.* is not a function"),
        ("p :- tensor(b,[j]). index_list(b,[[i]]).", "index_list allows only"),
        ("p :- q. :- fail.", "directive failed"),
        ("p :- q. :- include(nowhere).", "cannot find the included file"),
        ("p :- q. tensor(b,[i]).", "full stop above in place of a comma"),
    ],
)
def test_a_fault_in_a_program_names_its_file_and_line(clause, message, tmp_path):
    (tmp_path / "bad.pl").write_text(RANGES + clause)
    with pytest.raises(tp.ProgramError, match=message) as caught:
        TPrismLayer(tmp_path / "bad.pl", "p").query("p")
    error = caught.value
    assert (error.file, error.line) == ("bad.pl", 2) and error.clause in clause


def test_an_empty_program(tmp_path):
    (tmp_path / "empty.pl").touch()
    with pytest.raises(tp.ProgramError, match=r"empty\.pl: no predicate .* has a tensor value"):
        TPrismLayer(tmp_path / "empty.pl")


def test_several_goals_and_a_missing_file(tmp_path):
    with pytest.raises(tp.ProgramError, match="several possible goals: p/0, q/0"):
        TPrismLayer(source=RANGES + "p :- tensor(b,[i]).")
    with pytest.raises(tp.ProgramError, match=r"Did you mean distmult\.pl\? .* transe\.pl"):
        TPrismLayer("distmul.pl")
    (tmp_path / "mine.pl").touch()
    with pytest.raises(tp.ProgramError, match=r"Did you mean \S+/mine\.pl\?"):
        TPrismLayer(tmp_path / "mien.pl")


def test_a_forgotten_adapt(triples):
    layer = TPrismLayer("distmult.pl", loss=tp.losses.SampledSoftmax())
    model = keras.Sequential([layer])
    model.compile("adam")
    for action in (
        lambda: layer.encode(triples),
        lambda: layer.get_tensor("v(a)"),
        lambda: model.fit(np.zeros((2, 3), int), verbose=0),
    ):
        with pytest.raises(tp.TPrismError, match=r"layer\.adapt"):
            action()
    model.fit(layer.adapt(triples).encode(triples), verbose=0)
    assert len(model.weights) == 2


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("e100", "unknown symbol 'e100'. Did you mean 'e10'"),
        (None, "empty"),
        (np.nan, "empty"),
        ("", "empty"),
        (pd.Timestamp(0), "not text, a number or a list"),
    ],
)
def test_a_bad_cell_names_its_row_and_column(cell, message, triples, distmult):
    frame = triples.astype(object).set_axis(range(100, 190))
    frame.loc[105, "o"] = cell
    with pytest.raises(tp.DataError, match=f"Row 105, column 'o': .*{message}") as caught:
        distmult().encode(frame)
    assert (caught.value.row, caught.value.column) == (105, "o")


def test_a_wrong_number_of_columns(triples, distmult):
    layer = distmult()
    for action in (lambda: layer.encode(triples[["s", "o"]]), lambda: layer(np.zeros((1, 4), int))):
        with pytest.raises(tp.DataError, match=r"takes 3 columns \(S, R, O\)"):
            action()


@pytest.mark.parametrize("bad", [30, -1])
def test_an_id_out_of_range_is_never_a_number(bad, distmult):
    layer, rows = distmult(), np.array([[0, 0, 1], [0, 0, bad]])
    with pytest.raises(tp.DataError, match=rf"Row 1: the id {bad} in column 2 \(O\) is out of"):
        layer(rows)
    model = keras.Sequential([layer])
    with pytest.raises(tf.errors.InvalidArgumentError, match=r"column 2 \(O\) is out of range"):
        model.predict(rows, verbose=0)
    model.compile(jit_compile=True)
    assert np.isnan(model.predict(rows, verbose=0)[:, 0]).tolist() == [False, True]


@pytest.mark.parametrize(
    ("dtype", "bad"),
    [
        ("int8", -1),
        ("uint8", 5),
        ("uint32", 2**31 + 1),
        ("int64", 2**32 + 1),
        ("uint64", 2**32 + 1),
        ("float16", 0.5),
        ("float32", np.nan),
    ],
)
def test_ids_of_any_type_are_checked_as_they_are(dtype, bad):
    """300 does not fit in a byte, and the large ids would be 1 in 32 bits."""
    layer = TPrismLayer("distmult.pl", vocabularies={"v": 300, "r": 5})
    layer.build((None, 3))
    checked, good = layer.executable().encoded_rows.checked, np.array([[100, 4, 7]], dtype)
    rows = tf.constant(np.concatenate([good, np.array([[0, bad, 0]], dtype)]))
    for function in checked, tf.function(checked, autograph=False):
        ids, _ = function(tf.constant(good))
        assert [x.numpy().tolist() for x in ids.values()] == [[100], [4], [7]]
        errors = tp.DataError, tf.errors.InvalidArgumentError
        with pytest.raises(errors, match=r"column 1 \(R\) is out of range.* from 0 to 4"):
            function(rows)
    ids, valid = tf.function(checked, autograph=False, jit_compile=True)(rows)
    assert (ids[1].numpy().tolist(), valid.numpy().tolist()) == ([4, 0], [True, False])


def test_a_program_or_goal_of_the_wrong_type(triples, tmp_path):
    with pytest.raises(ValueError, match=r"`program` must be a path.* Received: DataFrame"):
        tp.TPrismLayer(triples)
    with pytest.raises(ValueError, match=r"`source` must be a program's text.* Received: \w*Path"):
        tp.TPrismLayer(source=tmp_path / "model.pl")
    with pytest.raises(ValueError, match=r"`goal` must be text.* `adapt`. Received: DataFrame"):
        tp.TPrismLayer("distmult.pl", triples)


def test_names_that_skip_encode(triples, distmult):
    with pytest.raises(tp.DataError, match=r"as text. Pass what layer.encode\(frame\) returns"):
        distmult()(triples)


def test_an_unknown_name_in_a_query_is_placed_by_its_argument(triples, distmult):
    with pytest.raises(tp.DataError, match=r"^Argument 'R': .*'naer'"):
        tp.predict(distmult(), f"rel({triples.s[0]}, naer, X)")


def test_a_sampling_loss_in_compile_on_a_scalar(triples, distmult):
    layer = distmult()
    rows = layer.encode(triples)
    for labels in (None, rows[:, 2]):
        model = keras.Sequential([layer])
        model.compile("adam", tp.losses.NegativeSamplingHinge())
        with pytest.raises(tp.TPrismError, match="Give the loss to the layer"):
            model.fit(rows, labels, verbose=0)


def test_a_range_below_the_symbols_leaves_the_layer_as_it_was(triples):
    layer = TPrismLayer("distmult_all.pl", index_ranges={"o": 10}).adapt(triples[:3])
    with pytest.raises(tp.ProgramError, match="index o has the range 10, but there are 30"):
        layer.adapt(triples)
    assert layer.symbols("S") == ["e0", "e1", "e15", "e29"]


@pytest.mark.parametrize("argument", ["regularizer", "tensors", "vocabularies", "index_ranges"])
def test_a_misspelt_name_is_not_ignored(argument, triples):
    value = {"regularizer": "l2", "tensors": [1.0], "vocabularies": 3, "index_ranges": 3}[argument]
    with pytest.raises(tp.TPrismError, match=f"{argument}= names 'vv'"):
        TPrismLayer("distmult.pl", **{argument: {"vv": value}}).adapt(triples).get_tensor("v")


def test_goals_without_a_proof_or_a_weight_name_their_rows():
    source = ":- set_index_range(i,2). p(N) :- N > 0, tensor(w(N),[i])."
    layer, frame = TPrismLayer(source=source), pd.DataFrame([1, 0, 2, -5], list("abcd"))
    with pytest.raises(tp.DataError, match=r"no proof in rows 'b', 'd'\. In the first, N = 0"):
        layer.adapt(frame)
    output = layer.adapt(frame, unproved="zero")(layer.encode(frame, unproved="zero")).numpy()
    assert output.any(axis=1).tolist() == [True, False, True, False]
    with pytest.raises(tp.DataError, match=r"Row 1: w at <source>, line 1.*unknown symbol 7"):
        layer.encode([1, 7])
    with pytest.raises(tp.DataError, match="not a goal that this layer has encoded"):
        layer(np.array([[1]]))


@pytest.mark.parametrize(
    ("source", "culprit"),
    [
        ("p(N) :- leaf, M is N+1, p(M). leaf :- tensor(a,[]).", "p/1"),
        ("n(0). n(s(X)) :- n(X), tensor(a,[]). p(0) :- n(X), X == a.", "n/1"),
        (
            "spin(N) :- M is N+1, catch(spin(M), error(_,_), true). p(N) :- spin(N), scalar(1).",
            "spin/1",
        ),
    ],
)
def test_an_endless_search_names_the_growing_predicate(source, culprit):
    layer = TPrismLayer(source=source, limits=tp.Limits(search_seconds=1))
    with pytest.raises(tp.ProgramError, match=f"search_seconds=1 while {culprit} was growing"):
        layer.adapt([0])


@pytest.mark.parametrize("step", ["M is N-1, p(M).", "down(N).\ndown(N) :- M is N-1, p(M)."])
def test_an_endless_search_names_a_recursive_clause_and_not_the_base_case(step):
    source = f"p(0) :- tensor(a,[]).\np(N) :- {step}"
    layer = TPrismLayer(source=source, goal="p(N)", limits=tp.Limits(search_seconds=1))
    with pytest.raises(tp.ProgramError, match="was growing") as caught:
        layer.adapt([2])
    assert caught.value.line > 1


@pytest.mark.parametrize("columns", [1, 3])
def test_a_call_that_does_not_fit_the_columns_of_its_facts(columns):
    facts = {"edge": pd.DataFrame([["a", "b", "c"][:columns]])}
    message = f"line 1: .*edge/2. Its facts are edge/{columns}: .* one argument for each column"
    with pytest.raises(tp.ProgramError, match=message):
        TPrismLayer(source="total(X) :- edge(X,Y), tensor(size(Y),[]).", facts=facts)


@pytest.mark.parametrize(
    ("limit", "source", "name"),
    [
        ({"search_memory": 2**24}, "l([_|T]) :- l(T), true. p :- l(L), L == a, scalar(1).", "l/1"),
        ({"graph_size": 1000}, "n(0). n(N) :- n(M), N is M+1, scalar(1). p :- n(_).", "n/1"),
        ({"tensor_size": 99}, ":- set_index_range(i,100). p :- tensor(big,[i]).", "big"),
    ],
)
def test_each_limit_is_named(limit, source, name):
    with pytest.raises(tp.ProgramError, match=f"limit {next(iter(limit))}=") as caught:
        TPrismLayer(source=source, limits=tp.Limits(**limit))
    assert name in str(caught.value)


def test_the_graph_size_holds_however_quick_the_search():
    source = "n(0) :- scalar(1). n(N) :- N > 0, M is N-1, n(M), scalar(2). p :- n(8)."
    assert TPrismLayer(source=source, limits=tp.Limits(graph_size=10)).query("p") == 256
    with pytest.raises(tp.ProgramError, match="graph_size=9 while n/1"):
        TPrismLayer(source=source, limits=tp.Limits(graph_size=9))


@pytest.mark.parametrize("semiring", ["real", "log"])
@pytest.mark.parametrize("weight", [1.0, 1.5])
def test_divergence_is_an_error(weight, semiring):
    source = f"x :- scalar(1). x :- scalar({weight}), x."
    layer = TPrismLayer(source=source, semiring=semiring, limits=tp.Limits(iterations=50))
    with pytest.raises(tp.ProgramError, match="x/0 diverge"):
        layer.query("x")
    with pytest.raises(tf.errors.InvalidArgumentError, match="x/0 diverge"):
        keras.Sequential([layer]).predict(np.zeros((1, 1)), verbose=0)


def test_a_copy_never_takes_one_goal_for_another():
    source = "p(0) :- scalar(1). p(N) :- N > 0, M is N-1, p(M), scalar(2)."
    layer = TPrismLayer(source=source).adapt([1])
    copy = TPrismLayer.from_config(layer.get_config())
    three = layer.encode([3])
    copy.encode([5])
    with pytest.raises(tp.DataError, match="not a goal that this layer has encoded"):
        copy(three)
    copy.encode([3])
    assert copy(three) == layer(three) == 8


def test_likely_slips_get_a_warning(triples, distmult):
    with pytest.warns(UserWarning, match="taken by position"):
        distmult().encode(triples.set_axis(["O", "x", "y"], axis=1))
    with pytest.warns(UserWarning, match="never uses U"):
        TPrismLayer(source="r(U,I) :- tensor(p(user),[]), tensor(q(I),[]).")
    with pytest.warns(UserWarning, match="write 'Rome'"):
        tp.predict(distmult().adapt([["Rome", "near", "e1"]]), "rel(Rome, near, e1)")


@pytest.mark.parametrize("goal", ["p(_)", "p(Any)"])
def test_a_query_with_a_variable_points_to_answers(goal):
    layer = TPrismLayer(source="p(K) :- tensor(x(K),[]).", tensors={"x": [1.0, 2.0]})
    with pytest.raises(tp.TPrismError, match=r"call layer\.answers"):
        layer.query(goal)
    assert layer.answers(goal)["value"].sum() == 3


def test_a_row_of_what_the_goal_reads_whole_is_refused_with_its_cure():
    options = {
        "source": "all :- tensor(x,[k]). one(K) :- tensor(x(K),[]).",
        "tensors": {"x": [1, 2]},
    }
    with pytest.raises(tp.DataError, match=r"reads x only as a whole.*goal="):
        TPrismLayer(goal="all", **options).query("one(1)")
    assert TPrismLayer(goal="one(K)", **options).query("one(1)") == 2
