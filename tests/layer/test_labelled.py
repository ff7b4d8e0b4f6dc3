"""`set_tensor` puts each entry of a Series or DataFrame where its labels say."""

import numpy as np
import pandas as pd
import pytest

import keras_tprism as tp


@pytest.fixture
def coins():
    source = "values(c,[h,t]). values(d(_),[1,0]). p(C,D) :- msw(c,C), msw(d(C),D)."
    return tp.TPrismLayer(source=source).adapt(pd.DataFrame([[None, None]]), missing="sum")


def test_a_switch_is_set_by_outcome(coins):
    coins.set_tensor("c", np.log(pd.Series({"t": 0.9, "h": 0.1})))
    coins.set_tensor("d", np.log(pd.DataFrame([[0.7, 0.3], [0.8, 0.2]], ["t", "h"], [0, 1])))
    np.testing.assert_allclose(coins.query("p(h,1)"), 0.1 * 0.2, rtol=1e-5)
    np.testing.assert_allclose(coins.query("p(t,0)"), 0.9 * 0.7, rtol=1e-5)
    coins.set_tensor("d(h)", np.log(pd.Series([0.4, 0.6], [0, 1])))
    np.testing.assert_allclose(coins.query("p(h,1)"), 0.1 * 0.6, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The labels .* are not .'x'")
@pytest.mark.parametrize("as_series", [False, True])
def test_a_constant_follows_the_order_of_its_given_vocabulary(as_series):
    frame = pd.DataFrame([[2.0], [3.0], [1.0]], ["b", "c", "a"])
    source = f"p(X) :- tensor(k(X),{'[]' if as_series else '[i]'})."
    given = {"source": source, "tensors": {"k": frame[0] if as_series else frame}}
    for symbols, values in {"abc": [1, 2, 3], "xyz": [2, 3, 1]}.items():
        layer = tp.TPrismLayer(**given, vocabularies={"k": list(symbols)})
        assert np.ravel([layer.query(f"p({x})") for x in symbols]).tolist() == values
    with pytest.raises(tp.DataError, match=r"labels for k must be \['a', 'b', 'd'\]"):
        tp.TPrismLayer(**given, vocabularies={"k": list("abd")})
    with pytest.raises(tp.DataError, match=r"unknown symbol 'd'\. Add it to the index"):
        tp.TPrismLayer(**given).encode([["d"]])


def test_what_was_read_can_be_written_back(coins):
    before = coins.probabilities("d")
    for frame in (np.log(before), coins.embeddings("d")):
        coins.set_tensor("d", frame)
        pd.testing.assert_frame_equal(coins.probabilities("d"), before)


def test_labels_that_name_nothing_are_positions_and_a_misspelt_one_is_an_error(coins):
    with pytest.warns(UserWarning, match=r"are not \['h', 't'\], so c takes the entries by"):
        coins.set_tensor("c", np.log(pd.Series({"first": 0.25, "second": 0.75})))
    assert coins.probabilities("c")["h"] == pytest.approx(0.25)
    with pytest.raises(tp.DataError, match=r"labels for c must be \['h', 't'\].*'tails'"):
        coins.set_tensor("c", pd.Series({"h": 0.0, "tails": 1.0}))


def test_a_table_of_numbers_and_an_axis_of_symbols_are_set_by_symbol():
    layer = tp.TPrismLayer(
        source="p(X,Y) :- tensor(b(X),[]), tensor(w,[i]), tensor(onehot(Y),[i]).",
        vocabularies={"X": ["a", "b"], "Y": ["u", "v"]},
    )
    layer.set_tensor("b", pd.Series({"b": 2.0, "a": 3.0}))
    layer.set_tensor("w", pd.Series({"v": 5.0, "u": 7.0}))
    assert (layer.query("p(a,u)"), layer.query("p(b,v)")) == (21, 10)


COIN = "values(coin,[head,tail]). toss(X) :- msw(coin,X)."


@pytest.mark.parametrize(
    ("source", "name", "value", "goal"),
    [
        (COIN, "coin", pd.Series({"tail": 0.9, "head": 0.1}), "toss(head)"),
        (
            "values(e(_),[x,y]). out(S,X) :- msw(e(S),X).",
            "e",
            pd.DataFrame({"y": [0.9, 0.8], "x": [0.1, 0.2]}, ["a", "b"]),
            "out(a,x)",
        ),
        (
            "p(X,Y) :- tensor(m(X,Y),[]), tensor(m(Y,X),[]), scalar(0.025).",
            "m",
            pd.DataFrame({"b": [7, 9], "a": [2, 5]}, ["a", "b"]),
            "p(a,a)",
        ),
    ],
)
def test_a_constant_is_read_by_its_labels(source, name, value, goal):
    layer = tp.TPrismLayer(source=source, tensors={name: value})
    for _ in ("before it is built", "afterwards"):
        copy = tp.TPrismLayer.from_config(layer.get_config())
        assert (layer.query(goal), copy.query(goal)) == pytest.approx((0.1, 0.1))

    for built in (False, True):
        layer = tp.TPrismLayer(source=source, tensors={name: value * 0 + 0.5})
        assert not built or layer.query(goal) != pytest.approx(0.1)
        layer.set_tensor(name, value)
        assert layer.query(goal) == pytest.approx(0.1)


def test_a_constant_switch_with_a_misspelt_outcome_is_refused():
    with pytest.raises(tp.DataError, match=r"labels for coin must be \['head', 'tail'\]"):
        tp.TPrismLayer(source=COIN, tensors={"coin": pd.Series({"head": 0.1, "tale": 0.9})}).query(
            "toss(head)"
        )


@pytest.mark.parametrize("labels", [range(1, 5), range(3, -1, -1), range(0, 8, 2)])
@pytest.mark.parametrize("later", [False, True])
def test_labels_count_although_pandas_keeps_them_as_a_range(labels, later):
    sizes = pd.Series([10.0 * n for n in labels], pd.RangeIndex(labels))
    source, first = "p(X) :- tensor(size(X),[]).", np.zeros(4) if later else sizes
    layer = tp.TPrismLayer(source=source, tensors={"size": first})
    if later:
        layer.set_tensor("size", sizes)
    assert [layer.query(f"p({n})") for n in labels] == sizes.tolist()
    assert layer.symbols("X") == list(labels)


def test_a_slice_of_a_frame_serves_as_a_constant_that_no_symbol_reads():
    tail = pd.DataFrame(np.arange(8.0).reshape(4, 2)).iloc[2:]
    layer = tp.TPrismLayer(source="p :- tensor(m,[i,j]).", tensors={"m": tail})
    assert layer.query("p").tolist() == [[4, 5], [6, 7]]


@pytest.mark.parametrize("outcomes", ["true,false", "1,0"])
def test_bools_label_a_switch(outcomes):
    source, goal = f"values(r,[{outcomes}]). p(X) :- msw(r,X).", f"p({outcomes.split(',')[0]})"
    shares = pd.Series([True, False, False, False]).value_counts(normalize=True)
    learned = tp.TPrismLayer(source=source).adapt([[None]], missing="sum")
    learned.set_tensor("r", np.log(shares))
    given = tp.TPrismLayer(source=source, tensors={"r": shares})
    assert (learned.query(goal), given.query(goal)) == pytest.approx((0.25, 0.25))


def test_bools_label_the_rows_of_a_table():
    layer = tp.TPrismLayer(source="p(X) :- tensor(b(X),[]).").adapt([[True], [False]])
    layer.set_tensor("b", pd.Series({True: 2.0, False: 3.0}))
    assert (layer.query("p(true)"), layer.query("p(false)")) == (2, 3)


TABLE = "p(R,W) :- tensor(onehot(R),[r]), tensor(wet,[r,w]), tensor(onehot(W),[w])."


@pytest.mark.parametrize(
    ("symbols", "vocabularies"), [([1, 0], None), ([True, False], {"W": [False, True]})]
)
def test_columns_are_read_by_their_labels_as_rows_are(symbols, vocabularies):
    wet = pd.DataFrame([[0.9, 0.1], [0.3, 0.7]], symbols, symbols)
    layer = tp.TPrismLayer(source=TABLE, tensors={"wet": wet}, vocabularies=vocabularies)
    rows = layer.encode([(r, w) for r in symbols for w in symbols])
    np.testing.assert_allclose(np.ravel(layer(rows)), wet.to_numpy().ravel(), rtol=1e-6)


def test_numbered_columns_that_are_not_their_positions_get_a_warning():
    layer = tp.TPrismLayer(source=TABLE, tensors={"wet": pd.DataFrame(np.eye(2), columns=[1, 2])})
    with pytest.warns(UserWarning, match=r"labels \[1, 2\] are not \[0, 1\], so wet takes"):
        assert layer.query("p(1,1)") == 1


PRODUCT = "p(X) :- tensor(a(X),[]), tensor(b(X),[i]), tensor(c(X),[]), free([i])."
A = pd.Series({"x": 1.0, "y": 2.0, "z": 3.0})
B = pd.DataFrame({"first": [10.0, 20.0, 30.0]}, list("xyz"))


def products(layer):
    return [layer.query(f"p({x})").item() for x in "xyz"]


@pytest.mark.parametrize(
    ("c", "vocabularies"), [(A[::-1], None), ([3, 1, 2], {"X": list("zxy")})], ids=["no", "given"]
)
def test_constants_that_meet_may_each_have_their_own_order(c, vocabularies):
    tensors = {"a": A, "b": B.iloc[[1, 2, 0]], "c": c}
    layer = tp.TPrismLayer(source=PRODUCT, tensors=tensors, vocabularies=vocabularies)
    assert products(tp.TPrismLayer.from_config(layer.get_config())) == [10, 80, 270]
    assert products(layer) == [10, 80, 270]
    assert layer.symbols("X") == (vocabularies or {"X": list("xyz")})["X"]


def test_a_constant_without_labels_keeps_its_meaning_or_is_refused():
    layer = tp.TPrismLayer(source=PRODUCT, tensors={"a": A, "b": [[10], [20], [30]], "c": A})
    layer.set_tensor("a", 2 * A[::-1])
    assert products(layer) == [20, 160, 540]
    with pytest.raises(tp.ProgramError, match="labels of b are in another order"):
        tp.TPrismLayer(source=PRODUCT, tensors={"a": A, "b": B[::-1], "c": [1, 2, 3]})


def test_a_default_index_beside_a_sorted_one_gets_a_warning():
    sizes, source = pd.Series([3.0, 1.0, 2.0]), "p(X) :- tensor(a(X),[]), tensor(b(X),[])."
    with pytest.warns(UserWarning, match=r"b has pandas's default index.* symbols \[1, 2, 0\]"):
        layer = tp.TPrismLayer(source=source, tensors={"a": sizes.sort_values(), "b": sizes})
    with pytest.warns(UserWarning, match="a has pandas's default index"):
        layer.set_tensor("a", sizes)


def test_other_columns_than_the_weights_were_made_for_get_a_warning():
    layer = tp.TPrismLayer(source="p(X) :- tensor(b(X),[i]), tensor(w,[i]).", tensors={"b": B})
    with pytest.warns(UserWarning, match=r"labels \['second'\] are not \['first'\]"):
        layer.set_tensor("b", B.set_axis(["second"], axis=1))


def test_a_weight_in_another_order_than_the_columns_that_it_meets_gets_a_warning():
    source = "p(X) :- tensor(b(X),[i]), tensor(w,[i])."
    layer = tp.TPrismLayer(source=source, tensors={"b": B.assign(second=0.0)})
    with pytest.warns(UserWarning, match=r"columns of b .* order \['first', 'second'\]"):
        layer.set_tensor("w", pd.Series({"second": 1.0, "first": 2.0}))


def test_a_query_is_refused_if_constants_meet_in_it_alone_in_different_orders():
    source = """
        p :- tensor(a,[i]), tensor(c,[j]), tensor(m,[k,l]).
        dot :- tensor(a,[i]), tensor(c,[i]).
        trace :- tensor(m,[i,i]).
    """
    tensors = {"a": A, "c": A[::-1], "m": pd.DataFrame(np.eye(3), A.index, A.index[::-1])}
    layer = tp.TPrismLayer(source=source, goal="p", tensors=tensors)
    for goal in ("dot", "trace"):
        with pytest.raises(tp.ProgramError, match="in another order than those that they meet"):
            layer.query(goal)


def test_the_columns_of_a_pivot_table_name_its_second_key():
    table = pd.DataFrame({"v": [1.0, 2.0], "u": [3.0, 4.0]}, ["b", "a"])
    layer = tp.TPrismLayer(source="p(X,Y) :- tensor(m(X,Y),[]).", tensors={"m": table})
    layer.adapt([("a", "u")])
    for own in (layer, tp.TPrismLayer.from_config(layer.get_config())):
        assert (own.query("p(a,u)"), own.query("p(b,v)")) == (4, 1)


@pytest.mark.parametrize(
    ("columns", "others", "product"),
    [
        ([1, 2], ["1", "2"], 101),
        ([1, 2], ["2", "1"], 20),
        (["x", "x"], ["x", "x"], 101),
        ([("x", 1), ("y", 1)], [("y", 1), ("x", 1)], 20),
        (pd.date_range("2020", periods=2), pd.date_range("2020", periods=2)[::-1], 20),
        ([np.nan, 1.0], [1.0, np.nan], 20),
    ],
)
def test_columns_of_any_kind_meet_by_their_labels(columns, others, product):
    a, b = (pd.DataFrame([[1, 10]], ["u"], pd.Index(x)) for x in (columns, others))
    source = "p(X) :- tensor(a(X),[i]), tensor(b(X),[i])."
    layer = tp.TPrismLayer(source=source, tensors={"a": a, "b": b})
    assert layer.query("p(u)") == product
    layer = tp.TPrismLayer.from_config(layer.get_config())
    layer.set_tensor("b", b)
    assert layer.query("p(u)") == product


@pytest.mark.parametrize(("labels", "key"), [(["b", "a"], "a"), ([1, 0], 0), ([7, 5], 5)])
def test_a_constant_that_only_a_query_reads_keeps_its_labels(labels, key):
    source = "p(K) :- ( K == none -> scalar(1) ; tensor(c(K),[]) )."
    layer = tp.TPrismLayer(source=source, tensors={"c": pd.Series([10, 20], labels)})
    assert layer.query("p(none)") == 1
    assert layer.query(f"p({key})") == 20
