"""The layer behaves as any Keras layer does."""

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

import keras_tprism as tp
from keras_tprism import TPrismLayer

FIGURE_1 = """
index_list(v(_),[[i]]).
index_list(r(_),[[i]]).
:-set_index_range(i,20).

rel(S,R,O):-
  tensor(v(S),[i]),
  tensor(v(O),[i]),
  tensor(r(R),[i]).
"""
FIGURE_2 = """
index_list(v(_),[[i]]).
index_list(v,[[o,i]]).
index_list(r(_),[[i]]).
:-set_index_range(i,256).
:-set_index_range(o,14951).

rel(S,R,O):-
  tensor(v(S),[i]),
  tensor(v,[o,i]),
  tensor(r(R),[i]).
"""


def hinge(**options):
    return tp.losses.NegativeSamplingHinge(negatives=5, group_size=4, **options)


def compiled(layer, **options):
    model = keras.Sequential([layer])
    model.compile(**{"optimizer": tp.optimizers.LazyAdam(0.05), **options})
    return model


def test_figure_1_as_printed(triples, scores_of):
    layer = TPrismLayer(source=FIGURE_1).adapt(triples)
    output = keras.Sequential([layer]).predict(layer.encode(triples), verbose=0)
    assert [w.shape for w in layer.weights] == [(30, 20), (2, 20)]
    np.testing.assert_allclose(output, scores_of(layer, triples)[1][:, None], atol=1e-6)
    assert layer.equations() == "rel(S,R,O) = sum[i] v(S)[i] * v(O)[i] * r(R)[i]"


def test_figure_2_as_printed_never_uses_its_spare_rows(triples, scores_of):
    layer = TPrismLayer(source=FIGURE_2).adapt(triples)
    model, rows = compiled(layer, loss=hinge(), optimizer="sgd"), layer.encode(triples)
    output = model.predict(rows, verbose=0)
    assert output.shape == (90, 14951)
    np.testing.assert_allclose(output[:, :30], scores_of(layer, triples)[0], atol=1e-6)
    before = layer.get_tensor("v")
    model.fit(rows, rows[:, 2], verbose=0)
    moved = (layer.get_tensor("v") != before).any(axis=1)
    assert moved[:30].all() and not moved[30:].any()
    assert tp.evaluate(model, triples)["mean_rank"] <= 30


@pytest.mark.parametrize("way", ["labelled", "all candidates", "cross-entropy", "sampled"])
def test_each_way_to_train_learns(way, triples, distmult):
    keras.utils.set_random_seed(0)
    program = "distmult.pl" if way in ("labelled", "sampled") else "distmult_all.pl"
    layer = distmult(program, loss=hinge() if way == "sampled" else None)
    rows, labels, loss = layer.encode(triples), None, None
    if way == "labelled":
        rows = np.array([(s, r, o) for s in range(30) for r in range(2) for o in range(30)])
        true = set(map(tuple, layer.encode(triples)))
        labels = np.array([tuple(row) in true for row in rows], "float32")
        loss = keras.losses.BinaryCrossentropy(from_logits=True)
    elif way != "sampled":
        entropy = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
        labels, loss = rows[:, 2], hinge() if way == "all candidates" else entropy
    model = compiled(layer, loss=loss)
    before = tp.evaluate(model, triples, filtered=True)["mrr"]
    model.fit(rows, labels, batch_size=len(rows) // 2 + 1, epochs=40, verbose=0)
    assert tp.evaluate(model, triples, filtered=True)["mrr"] > before + 0.15


def test_adapt_after_add_with_an_input(triples, scores_of):
    layer = TPrismLayer("distmult.pl", loss=hinge())
    model = keras.Sequential([keras.Input((3,), dtype="int32")])
    model.add(layer)
    model.add(keras.layers.Dense(2))
    model.compile(optimizer="adam")
    layer.adapt(triples)
    model.fit(layer.encode(triples), verbose=0)
    kernel, bias = model.layers[1].get_weights()
    expected = scores_of(layer, triples)[1][:, None] @ kernel + bias
    np.testing.assert_allclose(model(layer.encode(triples)), expected, atol=1e-5)
    lines = []
    model.summary(print_fn=lambda text, **_: lines.append(text))
    assert f"{32 * 256:,}" in "".join(lines)


def test_two_programs_in_a_functional_model(triples, distmult, scores_of):
    first = distmult()
    second = TPrismLayer(source="bias(S,_,_) :- tensor(b(S),[]).").adapt(triples)
    rows = keras.Input((3,), dtype="int32")
    model = keras.Model(rows, first(rows) + second(rows))
    model.compile("adam", "mse")
    model.fit(first.encode(triples), np.ones(90), verbose=0)
    expected = scores_of(first, triples)[1] + second.embeddings("b").loc[triples.s, 0]
    np.testing.assert_allclose(model(first.encode(triples))[:, 0], expected, atol=1e-5)


def test_validation_data_tf_data_and_callbacks(triples, distmult, tmp_path):
    layer = distmult(loss=hinge())
    model, rows = compiled(layer), layer.encode(triples)
    assert "val_loss" in model.fit(rows, validation_split=0.2, verbose=0).history
    data = tf.data.Dataset.from_tensor_slices(rows).batch(32)
    callbacks = [
        tp.callbacks.RankingMetrics(triples[:20], known=[triples]),
        keras.callbacks.EarlyStopping("val_mrr", min_delta=1, patience=2, mode="max"),
        keras.callbacks.ModelCheckpoint(tmp_path / "m.keras"),
    ]
    logs = model.fit(
        data, validation_data=(rows,), epochs=9, callbacks=callbacks, verbose=0
    ).history
    assert len(logs["loss"]) == 3
    assert logs["val_loss"][-1] == pytest.approx(model.evaluate(rows, verbose=0))
    saved = keras.saving.load_model(tmp_path / "m.keras")
    assert logs["val_mrr"][-1] == tp.evaluate(saved, triples[:20], [triples])["mrr"]


def test_a_frozen_layer_stays_as_it_is(triples, distmult):
    layer = distmult(regularizer="l2")
    layer.trainable = False
    model = keras.Sequential([layer, keras.layers.Dense(1)])
    model.compile("adam", "mse")
    before = layer.get_tensor("v")
    model.fit(layer.encode(triples), np.ones(90), verbose=0)
    assert len(model.trainable_weights) == 2
    np.testing.assert_array_equal(layer.get_tensor("v"), before)


@pytest.mark.parametrize("policy", ["mixed_float16", "mixed_bfloat16"])
def test_mixed_precision_keeps_ids_exact(policy):
    keras.config.set_dtype_policy(policy)
    try:
        source = ":- set_index_range(i,2). rel(S,O) :- tensor(v(S),[i]), tensor(v(O),[i])."
        layer = TPrismLayer(source=source, vocabularies={"v": 5000}, loss=hinge())
        model = compiled(layer)
    finally:
        keras.config.set_dtype_policy("float32")
    layer.set_tensor("v", np.stack([np.arange(5000) % 7, np.ones(5000)], axis=1))
    rows = pd.DataFrame({"s": [4999, 2049, 257], "o": [1, 1, 1]})
    output = model(rows.to_numpy())
    assert output.dtype == layer.compute_dtype == policy.removeprefix("mixed_")
    np.testing.assert_array_equal(np.asarray(output, "float32")[:, 0], rows.s % 7 + 1)
    model.fit(rows, epochs=8, verbose=0)
    assert layer.get_tensor("v(4999)")[0] != 4999 % 7


def test_ids_above_two_to_the_24_stay_exact():
    layer = TPrismLayer(source="p(X) :- tensor(w(X),[]).", vocabularies={"w": 2**24 + 2})
    layer.set_tensor(f"w({2**24 + 1})", 7.0)
    assert keras.Sequential([layer]).predict(np.array([[2**24 + 1]]), verbose=0) == 7
    with pytest.raises(tp.DataError, match="float32"):
        layer(np.array([[1.0]], "float32"))


@pytest.mark.parametrize("xla", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_same_seed_gives_the_same_run(xla, triples, distmult):
    def run(seed, jit, loss):
        keras.utils.set_random_seed(seed)
        layer = distmult(loss=loss)
        model = compiled(layer, jit_compile=jit)
        model.fit(layer.encode(triples), batch_size=32, epochs=2, verbose=0)
        assert model.jit_compile is jit
        return layer.get_tensor("v")

    np.testing.assert_array_equal(first := run(1, xla, hinge()), run(1, xla, hinge()))
    assert not np.allclose(first, run(2, xla, hinge()))
    if xla:
        exact = tp.losses.SampledSoftmax(None)
        np.testing.assert_allclose(run(1, True, exact), run(1, False, exact), atol=1e-3)


@pytest.mark.parametrize("structural", [False, True])
def test_a_step_calls_no_python(structural, triples):
    source = FIGURE_1.replace("rel(S,R,O):-", "rel(S,R,O):- atom(R),") if structural else FIGURE_1
    layer = TPrismLayer(source=source, loss=hinge()).adapt(triples)
    model, rows = compiled(layer), layer.encode(triples)
    model.fit(rows, verbose=0)
    graph = tf.function(model.train_step).get_concrete_function(tf.constant(rows)).graph
    definition = graph.as_graph_def()
    nodes = [*definition.node, *(n for f in definition.library.function for n in f.node_def)]
    kinds = {node.op for node in nodes}
    assert "ResourceGather" in kinds and not any("PyFunc" in kind for kind in kinds)


def test_new_forms_of_goal_reach_a_model_that_was_traced_without_them():
    source = "p(0) :- tensor(w,[]). p(N) :- N > 0, M is N-1, p(M), tensor(w,[])."
    layer = TPrismLayer(source=source).adapt(pd.DataFrame([0]))
    layer.set_tensor("w", 2.0)
    model = keras.Sequential([layer])
    assert model.predict(layer.encode([0]), verbose=0) == 2
    assert model.predict(layer.encode([3, 0]), verbose=0)[:, 0].tolist() == [16, 2]
    traced = model.predict_function
    assert model.predict(layer.encode([9, 5]), verbose=0)[:, 0].tolist() == [1024, 64]
    assert model.predict_function is traced


def test_growing_keeps_the_old_rows_and_trains_on(triples, distmult, tmp_path):
    layer = distmult(loss=hinge())
    model = compiled(layer)
    model.fit(layer.encode(triples), verbose=0)
    before, more = layer.embeddings("v"), pd.DataFrame([["a", "new", "e3"]])
    layer.adapt(more)
    pd.testing.assert_frame_equal(layer.embeddings("v")[:30], before)
    fresh = layer.get_tensor("v(a)")
    model.save(tmp_path / "grown.keras")
    for grown in (model, keras.saving.load_model(tmp_path / "grown.keras")):
        grown.fit(layer.encode(more), verbose=0)
        assert len(grown.weights) == 2
        assert not np.array_equal(grown.layers[0].get_tensor("v(a)"), fresh)


def test_a_dense_program_between_other_layers():
    source = ":- set_index_range(o,3). f(X) :- tensor(w,[o,i]), tensor(in(X),[i])."
    layers = [keras.layers.Dense(4), TPrismLayer(source=source), keras.layers.Dense(1)]
    model, x = keras.Sequential([keras.Input((5,)), *layers]), np.ones((2, 5), "float32")
    expected = layers[2](layers[0](x) @ layers[1].get_tensor("w").T)
    np.testing.assert_allclose(model(x), expected, atol=1e-6)


def test_a_network_runs_once_for_each_input():
    seen = []

    def net(batch):
        seen.append(batch.shape[0])
        return batch

    source = """
        digits(X) :- operator(net), tensor(in(X),[d]).
        digit(X,D) :- digits(X), tensor(onehot(D),[d]).
        sum(X,Y,S) :- between(0,9,A), B is S-A, between(0,9,B), digit(X,A), digit(Y,B).
    """
    layer = TPrismLayer(source=source, operators={"net": net})
    inputs = [layer.encode([9, 9, 4, 12, 0]), *np.ones((2, 5, 10), "float32")]
    layer(inputs)
    seen.clear()
    assert layer(inputs).numpy()[:, 0].tolist() == [10, 10, 5, 7, 1]
    assert seen == [5, 5]
