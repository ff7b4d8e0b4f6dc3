"""aggregate/1, attention/1 and top/3 on a searched graph, and the normalising operators."""

import json
import os
import sys
import warnings
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax

import keras_tprism as tp
from keras_tprism import TPrismLayer

SIZES = "s(X) :- member(X, [1,2,6]), scalar(X).\n"


def value(source, goal="p", **options):
    return TPrismLayer(source=source, goal=goal, **options).query(goal)


@pytest.mark.parametrize(
    ("clauses", "expected"),
    [
        ("p :- aggregate(std), s(_).", np.std([1, 2, 6])),
        ("p :- aggregate(logsumexp), s(_), scalar(1000).", logsumexp([1000, 2000, 6000])),
        ("p :- aggregate(max), operator(neg), s(_). p :- aggregate(min), s(_), scalar(5).", 4),
        ("p :- aggregate(mean), ( s(_) ; scalar(7) ).", 4),
        ("p :- ( aggregate(mean), s(_) ; scalar(7) ).", 10),
        ("p :- member(Op, [min,max]), aggregate(Op), s(_).", 7),
        ("p :- aggregate(max), s(9). p :- scalar(-1).", -1),
        ("q :- operator(log), scalar(0). p :- aggregate(max), q.", -np.inf),
        ("q :- operator(reciprocal), scalar(0). p :- aggregate(min), q.", np.inf),
        ("p :- attention(s(X)), ( X > 1 -> scalar(1) ; scalar(0) ).", 1 - softmax([1, 2, 6])[0]),
        ("p :- attention(s(_)), attention(s(_)).", 1 / 9),
        ("p :- top(2, X, s(X)), attention(s(X)), scalar(X).", softmax([2, 6]) @ [2, 6]),
        ("p :- aggregate(min), top(2, X, s(X)), s(X).", 2),
        ("p :- top(9, X, s(X)).", 3),
        ("p :- top(1-2, X, s(X)), s(X).", 8),
        ("p :- member(X, [1,2]), top(2, X, s(X)), s(X).", 2),
        ("p :- top(1, X, s(X)), top(2, Y, s(Y)), scalar(X*Y).", 48),
        ("q(X) :- top(1, X, s(X)). p :- operator(exp), q(_).", np.e),
        ("q(X) :- top(2, X, s(X)), scalar(-X). p :- top(1, X, q(X)), s(X).", 2),
        ("p :- top(1, X, s(X)), X < 6.", 0),
        ("q(X) :- top(1, X, s(X)). q(X) :- s(X), q(X), scalar(0.1). p :- operator(exp), q(_).",
         np.exp(2.5)),
        ("aggregate(a). attention(b). top(1,2,3). p :- aggregate(_), attention(_), top(_,_,X),"
         " s(6), scalar(X).", 18),
    ],
)  # fmt: skip
def test_values(clauses, expected):
    np.testing.assert_allclose(value(SIZES + clauses), expected, rtol=1e-5)


def test_a_tie_goes_to_the_first_symbol():
    names = [f"n{n:02}" for n in np.random.default_rng(0).permutation(40)]
    source = """
        s(X) :- item(X,_), ( X @< n20 -> scalar(1) ; scalar(2), scalar(0.5) ).
        p(L) :- is_list(L), top(3, X, s(X)), item(X,N), scalar(N).
    """
    facts = {"item": pd.DataFrame([(name, int(name[1:])) for name in names])}
    assert value(source, "p([])", facts=facts) == 0 + 1 + 2


def test_instances_that_pick_different_entries_share_each_softmax():
    source = """
        logit(X) :- scalar(X), tensor(c,[i]).
        p :- member(X, [0,1]), attention(logit(X)), tensor(onehot(X),[i]), free([i]).
    """
    shares = softmax([[0, 0], [1, 2]], axis=0)
    np.testing.assert_allclose(value(source, tensors={"c": [1.0, 2.0]}), np.diag(shares), 1e-5)


RECURSIVE = """
    :- set_index_range(i,3).
    p(L,O) :- run(L,O), tensor(out,[i]).
    key(X,O) :- member(X, [a,b,c]), tensor(k(X),[i]), tensor(v(O),[i]).
    run([],O) :- top(1-2, X, key(X,O)), X \\== a, tensor(k(X),[i]).
    run([H|T],O) :- aggregate(mean), operator(log), member(X, [a,b]), attention(step(X,H,T,O)).
    step(X,H,T,O) :- run(T,O), tensor(k(X),[i]), scalar(H), free([i]).
"""
ROWS = [(list(x), o) for x in ([], [1], [2, 1, 3], [1, 2]) for o in "uvwxyz"]


def recursive_layer(**options):
    layer = TPrismLayer(source=RECURSIVE, goal="p(L,O)", **options).adapt(pd.DataFrame(ROWS))
    random = np.random.default_rng(1)
    weights = {"k": (3, 3), "v": (6, 3), "out": (3,)}
    weights = {name: random.normal(size=shape) for name, shape in weights.items()}
    for name, array in weights.items():
        layer.set_tensor(name, array)
    return layer, weights


def recursive_by_hand(weights, keep):
    k, found = weights["k"], []
    for numbers, name in ROWS:
        chosen = [x for x in np.argsort(-k @ weights["v"]["uvwxyz".index(name)])[:keep] if x]
        state = k[chosen].sum(0)
        for number in reversed(numbers):
            state = np.log(softmax(state * k[:2] * number, axis=0)).mean(0)
        found.append(state @ weights["out"] if chosen else 0)
    return np.array(found)


def recursive_results():
    """Values, scores of all candidates, and the change of `k` in one step of descent."""
    layer, weights = recursive_layer()
    frame = pd.DataFrame(ROWS, columns=["L", "O"])
    ids, model = layer.encode(frame), keras.Sequential([layer])
    values = model.predict_on_batch(ids)[:, 0]
    ranked = tp.predict(layer, frame[::6].drop(columns="O"), k=6, open="O")
    scores = ranked.pivot(columns="O", values="score").to_numpy().ravel()
    model.compile(keras.optimizers.SGD(1.0), loss=lambda _, output: output)
    model.train_on_batch(ids, np.zeros(len(ids)))
    return [x.tolist() for x in (values, scores, weights["k"] - layer.get_tensor("k"))]


@pytest.mark.filterwarnings("ignore:Gradients do not exist", "ignore:Training cannot learn v")
@pytest.mark.parametrize(
    "backend", ["tensorflow", *(pytest.param(x, marks=pytest.mark.slow) for x in ("jax", "torch"))]
)
def test_recursion_above_a_top_on_each_backend(backend, run_on):
    if backend == keras.backend.backend():
        values, scores, gradient = recursive_results()
    else:
        code = "import json, test_constructs as t; print(json.dumps(t.recursive_results()))"
        path = os.pathsep.join([str(Path(__file__).parent), *sys.path])
        printed = run_on(backend, "-c", code, PYTHONPATH=path)
        values, scores, gradient = json.loads(printed.splitlines()[-1])
    weights = recursive_layer()[1]
    assert 0 < np.count_nonzero(recursive_by_hand(weights, 1)) < len(ROWS)
    np.testing.assert_allclose(values, recursive_by_hand(weights, 2), atol=1e-4)
    np.testing.assert_allclose(scores, values, atol=1e-4)
    slopes = [
        (recursive_by_hand({**weights, "k": weights["k"] + step}, 1).mean()
         - recursive_by_hand({**weights, "k": weights["k"] - step}, 1).mean()) / 2e-6
        for step in 1e-6 * np.eye(9).reshape(9, 3, 3)
    ]  # fmt: skip
    np.testing.assert_allclose(np.ravel(gradient), slopes, atol=1e-3)


@pytest.mark.slow
def test_a_beam_over_many_steps():
    source = """
        at(0, 0) :- scalar(1).
        at(N, Y) :- N > 0, M is N-1, top(1, X, at(M,X)), at(M,X), member(D-P, [0-0.5, 1-1]),
            Y is (X+D) mod 3, scalar(P).
        p :- at(151, X), scalar(X+1).
    """
    assert value(source) == 0.5 * 1 + 1 * 2


def test_a_goal_that_top_drops_spoils_no_gradient():
    source = """
        s(X) :- member(X, [a,b]), tensor(w(X),[]).
        best(X) :- top(1, X, s(X)), s(X).
        p(N) :- N > 0, operator(reciprocal), operator(dropout(0.0)), best(_).
    """
    layer = TPrismLayer(source=source, goal="p(N)").adapt([1])
    layer.set_tensor("w", [1, 2])
    model = keras.Sequential([layer])
    model.compile(keras.optimizers.SGD(1.0), loss=lambda _, output: output)
    model.train_on_batch(layer.encode([1]), np.zeros(1))
    np.testing.assert_allclose(layer.get_tensor("w"), [1, 2.25])


@pytest.mark.parametrize("among", ["member(X,[b,c])", "edge(N,X)"], ids=["searched", "joined"])
@pytest.mark.parametrize(
    ("also", "unlearned"), [("", ["u"]), (", s(N,X)", []), (", attention(s(N,X))", [])]
)
def test_training_warns_of_the_weights_that_only_a_top_reads(among, also, unlearned):
    source = f"""
        p(N) :- top(2, X, s(N,X)), tensor(v(X),[]){also}.
        s(N,X) :- N \\= z, {among}, tensor(u(X),[]), tensor(fixed,[]).
    """
    facts = {"edge": [("a", "b"), ("a", "c")]} if "edge" in among else None
    layer = TPrismLayer(source=source, facts=facts, tensors={"fixed": 2.0}).adapt(["a"])
    model, rows = keras.Sequential([layer]), layer.encode(["a"])
    model.compile(keras.optimizers.SGD(1.0), loss=lambda _, output: output)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.predict_on_batch(rows)
        assert not any("top/3" in str(x.message) for x in caught)
        before = {name: layer.get_tensor(name) for name in "uv"}
        model.train_on_batch(rows, np.zeros(1))
    assert [x for x in before if (before[x] == layer.get_tensor(x)).all()] == unlearned
    said = {str(x.message).split(":")[0] for x in caught if "top/3" in str(x.message)}
    assert said == {f"Training cannot learn {name}" for name in unlearned}


def test_a_saved_model_keeps_its_constructs(tmp_path):
    layer, weights = recursive_layer()
    model, frame = keras.Sequential([layer]), pd.DataFrame(ROWS)
    model(layer.encode(frame))
    model.save(tmp_path / "m.keras")
    loaded = keras.saving.load_model(tmp_path / "m.keras")
    values = loaded.predict_on_batch(loaded.layers[0].encode(frame))[:, 0]
    np.testing.assert_allclose(values, recursive_by_hand(weights, 2), atol=1e-4)
    assert loaded.layers[0].plan(open="O").cost > 0


@pytest.mark.parametrize(
    ("clauses", "message"),
    [
        ("p :- aggregate(max), ( s(_) ; p ).", r"aggregate\(max\) is not supported inside a cycle"),
        ("p :- s(_) ; attention(p).", "attention/1 is not supported inside a cycle"),
        ("q(X) :- s(X) ; top(1, X, q(X)). p :- q(_).", "top/3 is not supported inside a cycle"),
        ("q(X) :- s(X), tensor(c,[i]). p :- top(1, X, q(X)).", "must be a scalar"),
        ("q(1) :- s(1). q(2) :- tensor(c,[i]). p :- attention(q(_)), free([]).", "one shape"),
        ("p :- aggregate(median), s(_).", "takes one of sum, mean"),
        ("p :- aggregate(max), aggregate(min), s(_).", "stands twice"),
        ("p :- top(0, X, s(X)).", "positive integer"),
        ("p :- top(1, _, s(1)).", "must be a variable of Goal"),
        ("p :- attention(member(_, [1])).", "needs a call of one predicate"),
        ("p :- operator(rms_norm), s(1).", "acts on the last free index"),
    ],
)
def test_refusals_name_the_line(clauses, message):
    with pytest.raises(tp.ProgramError, match=f"line 2: .*{message}"):
        value(SIZES + clauses, tensors={"c": [1.0, 2.0]} if "(c," in clauses else None)


@pytest.mark.parametrize("semiring", ["log", "max", "log_max"])
@pytest.mark.parametrize("body", ["aggregate(max), s(_)", "attention(s(_))", "top(1, X, s(X))"])
def test_other_semirings_are_refused(body, semiring):
    source = f"{SIZES}p :- {body}."
    with pytest.raises(tp.ProgramError, match=r'line 2: .*only under semiring="real"'):
        TPrismLayer(source=source, goal="p", semiring=semiring)
    with pytest.raises(tp.ProgramError, match=r'line 2: .*only under semiring="real"'):
        TPrismLayer(source=source, goal="s(1)", semiring=semiring).query("p")


def test_proofs_have_shares_and_leave_out_what_top_drops():
    layer = TPrismLayer(source=SIZES + "p :- top(2, X, s(X)), attention(s(X)), s(X).", goal="p")
    proofs = layer.explain("p", top=5)
    np.testing.assert_allclose([x.value for x in proofs], softmax([6, 2]) * [6, 2], rtol=1e-5)
    assert proofs[0].steps[0].body == ("top(2,6,s(6))", "attention(s(6))", "s(6)")
    picture = layer.draw("p")
    assert "rivals" not in picture.dot
    assert picture.left_out == 0


def test_a_proof_stops_at_an_operator_and_never_enters_an_aggregate():
    source = SIZES + "q :- aggregate(mean), s(_).\np :- operator(square), q.\nr :- q."
    layer = TPrismLayer(source=source, goal="p")
    assert [proof.value for proof in layer.explain("p")] == pytest.approx([9])
    with pytest.raises(tp.ProgramError, match=r"line 2: aggregate\(mean\) combines"):
        layer.explain("r")


def test_the_new_operators():
    x = np.array([[1.0, -2.0, 4.0], [300.0, 300.0, 300.0]])
    centred = x - x.mean(-1, keepdims=True)
    expected = {
        "reciprocal": 1 / x,
        "rms_norm": x / np.sqrt(np.square(x).mean(-1, keepdims=True) + 1e-5),
        "layer_norm": centred / np.sqrt(x.var(-1, keepdims=True) + 1e-5),
    }
    for name, array in expected.items():
        source = f"p :- operator({name}), tensor(x,[i,j])."
        np.testing.assert_allclose(value(source, tensors={"x": x}), array, rtol=1e-5)
    own = {"layer_norm": keras.ops.negative}
    np.testing.assert_allclose(value(source, tensors={"x": x}, operators=own), -x)
