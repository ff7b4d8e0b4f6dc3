"""What lets a graph be larger than memory, at a small size."""

import os

import keras
import numpy as np
import pandas as pd
import pytest

import keras_tprism as tp
from keras_tprism.layer import initial_values
from keras_tprism.logic import columns as relation
from keras_tprism.training import schedules, streaming


@pytest.fixture
def path(triples, tmp_path):
    triples.to_csv(tmp_path / "facts.tsv", sep="\t", index=False, header=False)
    return tmp_path / "facts.tsv"


def test_a_stream_stands_for_its_frame(path, triples, distmult, monkeypatch):
    def chunks():
        return tp.iter_triples(path, chunk_size=7)

    whole = distmult()
    layer = tp.TPrismLayer("distmult.pl", index_ranges={"i": 8}).adapt(chunks())
    assert layer.symbols("S") == whole.symbols("S")
    np.testing.assert_array_equal(layer.encode(chunks()), whole.encode(triples))
    expected = tp.evaluate(whole, triples[:9], triples)
    assert tp.evaluate(whole, triples[:9], chunks()) == expected != tp.evaluate(whole, triples[:9])
    monkeypatch.setattr(relation, "_CHUNK_ROWS", 5)
    assert tp.evaluate(whole, triples[:9], triples) == expected


def test_a_used_stream_is_not_taken_for_no_facts(path, triples, distmult):
    layer, chunks = distmult(), tp.iter_triples(path)
    layer.encode(chunks)
    with pytest.raises(tp.DataError, match="used up"):
        tp.evaluate(layer, triples, chunks)


@pytest.mark.parametrize("count", [3, 8, 11])
def test_an_array_is_cut_into_whole_batches_of_a_known_size(count):
    rows = np.arange(3 * count).reshape(count, 3)
    batches = streaming.batches(rows, 4)
    expected = [rows[start : start + 4].tolist() for start in range(0, count - 3, 4)]
    assert [x.numpy().tolist() for x in batches] == expected
    assert batches.element_spec.shape == (4, 3)


def test_fit_streams_every_row_in_each_epoch(path, triples, distmult):
    layer = distmult(loss=tp.losses.SampledSoftmax(8))
    batches = tp.stream(layer, path, 16, chunk_size=25)
    first, second = (np.concatenate(list(batches)).tolist() for _ in range(2))
    assert first != second
    assert sorted(first) == sorted(second) == sorted(layer.encode(triples).tolist())
    model = keras.Sequential([layer])
    model.compile(tp.optimizers.LazyAdagrad())
    losses = model.fit(batches, epochs=3, shuffle=False, verbose=0).history["loss"]
    assert losses[-1] < losses[0]
    assert int(model.optimizer.iterations) == 3 * 6


@pytest.mark.parametrize("program", ["distmult.pl", "complex.pl"])
@pytest.mark.parametrize("initializer", [None, "he_normal", "random_normal"])
def test_a_table_drawn_in_blocks_has_its_initializers_spread(program, initializer, monkeypatch):
    def table():
        options = {"vocabularies": {"v": 1003, "r": 1}, "index_ranges": {"i": 16}}
        return tp.TPrismLayer(program, initializer=initializer, **options).get_tensor("v")

    whole = table()
    monkeypatch.setattr(initial_values, "_BLOCK_ENTRIES", 1600)
    blocks = table()
    assert blocks.std() == pytest.approx(whole.std(), rel=0.03)
    assert len(np.unique(blocks.reshape(1003, -1), axis=0)) == 1003


def test_terms_nested_past_the_limit_are_refused():
    source = """
        p(N) :- nested(N, Name), tensor(w(Name), []).
        nested(0, z).
        nested(N, s(Name)) :- N > 0, M is N-1, nested(M, Name).
    """
    layer = tp.TPrismLayer(source=source).adapt([90])
    assert np.isfinite(layer.query("p(90)"))
    with pytest.raises(tp.ProgramError, match=r"w\(s\(s.*limit on term depth"):
        layer.adapt([5000])
    cell = []
    for _ in range(5000):
        cell = [cell]
    with pytest.raises(tp.DataError, match=r"Row 1, column 'n'.*limit on term depth"):
        layer.encode(pd.DataFrame({"n": np.array([90, None], object)}).map(lambda x: x or cell))


@pytest.mark.parametrize("storage", ["python", "pyarrow"])
def test_text_is_factorised_alike_in_each_storage(storage):
    def column(*cells):
        frame = pd.DataFrame({"name": pd.array(cells, pd.StringDtype(storage))})
        return relation.columns_of(frame)[0]

    names = column("b", "007", "b")
    assert (names.values, names.codes.tolist()) == (["b", "007"], [0, 1, 0])
    for empty in ("", None):
        with pytest.raises(tp.DataError, match="Row 1, column 'name': the cell is empty"):
            column("a", empty)


@pytest.mark.parametrize("size", [0, -1, 1.5, None])
def test_a_stream_needs_a_size_of_batch(path, distmult, size):
    with pytest.raises(ValueError, match="batch_size must be a positive integer"):
        tp.stream(distmult(), path, size)


def test_other_slips_with_chunks(path, distmult, tmp_path):
    layer = distmult()
    with pytest.raises(TypeError, match="Received: Sequential"):
        tp.stream(keras.Sequential([layer]), path, 8)
    with pytest.raises(TypeError, match="no option 'unknown'"):
        tp.stream(layer, path, 8, unknown="drop")
    with pytest.raises(tp.DataError, match="not a list of them"):
        layer.adapt(list(tp.iter_triples(path, chunk_size=30)))
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(tp.DataError, match="is a pipe"):
        tp.stream(layer, tmp_path / "pipe", 8)


@pytest.mark.filterwarnings("ignore:Setting up took")
def test_steps_are_laid_out_only_as_they_are_reached(triples):
    options = {"index_ranges": {"i": 4}, "verbose": False}
    run = tp.train("distmult.pl", triples, False, steps=10**15, minutes=0.01, **options)
    assert run.stopped == "minutes"


def test_a_round_in_pieces_takes_the_same_steps(triples, monkeypatch):
    def trained():
        options = {"index_ranges": {"i": 4}, "batch_size": 32, "verbose": False}
        return tp.train("distmult.pl", triples, False, steps=35, **options)

    whole = trained()
    monkeypatch.setattr(schedules, "_ROWS_A_PIECE", 1)  # Three, three and one step a round.
    cut = trained()
    assert cut.history["step"].tolist() == [7, 14, 21, 28, 35]
    np.testing.assert_allclose(cut.history["loss"], whole.history["loss"], 1e-5)
    np.testing.assert_equal(cut.model.get_weights(), whole.model.get_weights())
