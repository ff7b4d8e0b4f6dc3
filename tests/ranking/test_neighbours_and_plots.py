"""`tp.neighbours` and `tp.plots`, on a table that is set by hand."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

import keras_tprism as tp

POINTS = pd.DataFrame(
    [[1, 0], [9, 1], [1, 1], [-1, 0], [0, 0]], ["a", "far", "$x^$", "back", "zero"]
)


@pytest.fixture(scope="module")
def layer():
    source = "p(S,R,O) :- tensor(kind(R),[i]), tensor(thing(S),[i]), tensor(thing(O),[i])."
    layer = tp.TPrismLayer(source=source, index_ranges={"i": 2})
    layer.adapt(pd.DataFrame({"s": POINTS.index, "r": list("qqqqr"), "o": "a"}))
    layer.set_tensor("thing", POINTS)
    return layer


@pytest.fixture
def pyplot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    yield pyplot
    pyplot.close("all")


def test_neighbours_by_angle_and_by_distance(layer):
    by_angle = tp.neighbours(layer, "a")
    assert by_angle.symbol.tolist() == ["far", "$x^$", "zero", "back"]
    np.testing.assert_allclose(by_angle.distance, [1 - 9 / 82**0.5, 1 - 0.5**0.5, 1, 2], atol=1e-6)
    near = tp.neighbours(layer, "a", 1, metric="euclidean", candidates=["far", "back", "a"])
    assert near.to_numpy().tolist() == [["back", 2, 1]]
    assert tp.neighbours(layer, "q", table="kind").symbol.tolist() == ["r"]


def test_an_unknown_symbol_gets_near_matches(layer):
    with pytest.raises(tp.DataError, match="Did you mean 'back'"):
        tp.neighbours(layer, "bakc")


def test_a_flat_table_is_plotted_with_its_distances_groups_and_names(layer, pyplot):
    figure = tp.plots.embeddings(layer, groups={"a": "one", "far": "one", "back": "_two"})
    figure.savefig(io.BytesIO())
    groups = [marks.get_offsets() for marks in figure.axes[0].collections]
    assert list(map(len, groups)) == [2, 1, 2]
    np.testing.assert_allclose(np.sort(pdist(np.vstack(groups))), np.sort(pdist(POINTS)), 1e-5)
    assert {text.get_text() for text in figure.axes[0].texts} == set(POINTS.index)


def test_learning_curves_of_a_keras_history_mark_the_best_epoch(pyplot):
    history = {"loss": [3, 2, 1], "val_mrr": [0.1, 0.5, 0.4], "val_mean_rank": [90, 20, 30]}
    loss, metrics = tp.plots.learning_curves(history).axes
    assert loss.lines[0].get_xydata().tolist() == [[1, 3], [2, 2], [3, 1]]
    assert [line.get_label() for line in metrics.lines] == ["val_mrr", "best MRR, epoch 2"]


def test_a_symbol_of_another_table(layer):
    with pytest.raises(tp.DataError, match="Pass table='kind'"):
        tp.neighbours(layer, "q")


@pytest.mark.parametrize(
    "ask",
    [
        lambda layer, **options: tp.neighbours(layer, "a", **options),
        lambda layer, **options: tp.predict(layer, "p(a,q,X)", **options),
    ],
    ids=["neighbours", "predict"],
)
def test_the_number_of_answers_and_their_candidates(layer, ask):
    assert len(ask(layer, k=2.0)) == 2
    assert len(ask(layer, k=np.inf, candidates=["far", "back"])) == 2
    for k in (0, 2.5, None, "3", np.nan):
        with pytest.raises(ValueError, match="k must be a positive integer"):
            ask(layer, k=k)
    with pytest.raises(tp.DataError, match="expected a list of symbols"):
        ask(layer, candidates="far")


def test_no_candidates(layer):
    with pytest.raises(tp.DataError, match="the list is empty"):
        tp.predict(layer, "p(a,q,X)", candidates=[])


def test_groups_in_the_order_of_the_symbols(layer, pyplot):
    symbols = ["zero", "far", "a"]
    figure = tp.plots.embeddings(layer, symbols=symbols, groups=["x", "y", "x"])
    x, y = (marks.get_offsets() for marks in figure.axes[0].collections)
    assert pdist(x) == pytest.approx([1], abs=1e-5) and len(y) == 1
    with pytest.raises(tp.DataError, match="2 groups for 3 symbols"):
        tp.plots.embeddings(layer, symbols=symbols, groups=["x", "y"])
    with pytest.warns(UserWarning, match="No key of `groups`, such as 0,"):
        tp.plots.embeddings(layer, symbols=symbols, groups=pd.Series(["x", "y", "x"]))


def test_writing_embeddings_without_their_names_warns(layer):
    with pytest.warns(UserWarning, match="index=True"):
        tp.write_csv(layer.embeddings("thing"), io.StringIO())
