"""Replayed steps, against NumPy and against steps that run op by op. `test_recordings.py` starts
these tests on PyTorch."""

import gc
import weakref

import keras
import numpy as np
import pandas as pd
import pytest
from plain_models import (
    ENTITIES,
    Centred,
    LastLoss,
    check_a_step_against_numpy,
    check_that_a_margin_can_be_learned,
    each_kind_of_step,
    hinge,
    layer_of,
    softmax,
    trained,
    trained_with_a_frozen_table,
    triples,
)

import keras_tprism as tp
from keras_tprism.layer import recordings
from keras_tprism.runtime.backend import recording_torch, sparse_rows


@pytest.fixture(autouse=True)
def made(monkeypatch):
    """The rows of a batch, for each recording."""
    seen, real = [], recordings.Recording

    def recording(function, arrays, tables):
        recorded = real(function, arrays, tables)
        seen.append(len(arrays[0]))
        return recorded

    monkeypatch.setattr(recordings, "Recording", recording)
    return seen


@pytest.fixture
def same_as_unrecorded(made, monkeypatch):
    def check(train):
        replayed, sizes = train(), list(made)
        monkeypatch.setattr(recordings, "_MOST", 0)
        for one, other in zip(replayed, train(), strict=True):
            np.testing.assert_allclose(one, other, rtol=2e-4, atol=2e-5)
        assert sizes and made == sizes
        return sizes

    return check


def test_a_step_against_numpy(made):
    check_a_step_against_numpy(11)
    assert made == [11]


def test_the_weights_of_rows_can_be_learned():
    check_a_step_against_numpy(11, learned=True)


def test_a_device_without_sparse_tensors_gets_dense_gradients(made, monkeypatch):
    sparse = []
    monkeypatch.setattr(sparse_rows, "_SPARSE_DEVICES", ())
    monkeypatch.setattr(sparse_rows, "recognised", lambda x: sparse.append(x.is_sparse) or x)
    check_a_step_against_numpy(11)
    assert set(sparse) == {False} and not made


@each_kind_of_step
def test_later_batches_are_not_the_recorded_one(
    program, options, count, batch_size, same_as_unrecorded
):
    rows = triples(count + 2 * batch_size)
    sizes = same_as_unrecorded(
        lambda: trained(layer_of(program, **options), rows, batch_size=batch_size)
    )
    assert sorted(sizes) == sorted({batch_size, count % batch_size or batch_size})


@pytest.mark.parametrize(
    "options",
    [
        {"loss": softmax(in_group=2, reflexive=1, corrupt=["O", "R"]), "inverse": True},
        {"loss": hinge(reduction="sum", adversarial_temperature=1.0)},
        {"loss": tp.losses.NegativeSamplingLogistic(), "program": "rescal.pl"},
    ],
)
def test_steps_that_blocks_do_not_take(options, same_as_unrecorded):
    same_as_unrecorded(lambda: trained(layer_of(**options), triples(40), batch_size=9))


V, R = "tensor(v(S),[i]), tensor(v(O),[i])", "tensor(r(R),[i])"


@pytest.mark.parametrize(
    "program",
    [
        "cp.pl",
        "simple.pl",
        f"p(S,R,O) :- {V}, tensor(r(R),[i,i]), scalar(0.5).",
        f"p(S,R,O) :- {V}, {R}, tensor(pair(R,O),[i]).",
        f"p(S,R,O) :- {V}, {R}, tensor(onehot(1),[i]). p(S,R,O) :- {V}, {R}.",
        f"p(S,R,O) :- {V}, tensor(r(R),[j]), tensor(onehot(R),[j]).",
        f"p(S,R,O) :- {V}, {R}. p(S,_,_) :- tensor(a(S),[]). p(_,R,_) :- tensor(b(R),[]).",
    ],
)
def test_programs_of_other_forms(program, same_as_unrecorded):
    same_as_unrecorded(lambda: trained(layer_of(program), triples(30), batch_size=10))


@pytest.mark.parametrize("group_size", [4, 12], ids=["groups", "one group"])
def test_no_gradient_is_copied(group_size, same_as_unrecorded, monkeypatch):
    codes, streamline = [], recording_torch.streamline

    def train():
        loss = tp.losses.NegativeSamplingHinge(negatives=5, group_size=group_size)
        return trained(layer_of("distmult.pl", loss=loss), triples(24), batch_size=12)

    monkeypatch.setattr(
        recording_torch, "streamline", lambda x: streamline(x) or codes.append(x.code)
    )
    same_as_unrecorded(train)
    (code,) = codes
    assert code.count("out = place") == 4 and "copy_." not in code


def test_a_layer_that_is_called_twice_keeps_both_gradients(same_as_unrecorded):
    def train():
        layer, inputs = layer_of(), [keras.Input((3,), dtype="int32") for _ in range(2)]
        model = keras.Model(inputs, [layer(x) for x in inputs])
        return trained(layer, np.split(triples(40), 2), batch_size=10, model=model)

    same_as_unrecorded(train)


def test_a_step_that_cannot_be_recorded_trains_as_before(made, monkeypatch):
    expected = trained(layer_of(), triples(30), batch_size=10)
    relu = keras.ops.relu
    monkeypatch.setattr(keras.ops, "relu", lambda x: relu(x) if x.max() > 0 else 0 * x)
    for one, other in zip(trained(layer_of(), triples(30), batch_size=10), expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=2e-4, atol=2e-5)
    assert made == [10]


def test_a_modulus_of_zero_has_no_gradient(same_as_unrecorded):
    def train():
        layer = layer_of("complex.pl", regularizer=tp.regularizers.N3(0.1, complex_axis=-2))
        layer.set_tensor("r", layer.get_tensor("r") * (np.arange(6) > 1))
        results = trained(layer, triples(20), batch_size=10)
        assert all(np.isfinite(x).all() for x in results)
        return results

    same_as_unrecorded(train)


def test_each_batch_has_its_own_weights(same_as_unrecorded):
    def train():
        layer, inputs = (
            layer_of(weighted=True),
            [keras.Input((3,), dtype="int32"), keras.Input((1,))],
        )
        data = [triples(30), np.linspace(0, 2, 30, dtype="float32")]
        return trained(layer, data, batch_size=10, model=keras.Model(inputs, layer(inputs)))

    same_as_unrecorded(train)


def test_the_output_has_its_gradient_too(same_as_unrecorded):
    data, options = (triples(30), np.linspace(-1, 1, 30)), {"loss": "mse", "metrics": ["mae"]}
    same_as_unrecorded(lambda: trained(layer_of(), *data, batch_size=10, **options))


def test_a_frozen_table_and_a_scaled_loss(same_as_unrecorded):
    same_as_unrecorded(trained_with_a_frozen_table)


def test_what_changes_between_steps_is_heard(same_as_unrecorded):
    def train():
        loss, penalty = hinge(), keras.regularizers.L2(0.1)
        layer = layer_of(loss=loss, regularizer=penalty)
        model, rows = keras.Sequential([layer]), triples(10)
        model.compile(tp.optimizers.LazyAdagrad(0.1, 1.0))
        changes = [
            lambda: None,
            lambda: layer.set_tensor("r", 2 * layer.get_tensor("r")),
            lambda: setattr(loss, "margin", 3.0),
            lambda: setattr(penalty, "l2", 0.5),
            lambda: setattr(layer.executable().store.weights["r"], "trainable", False),
            lambda: layer.adapt(pd.DataFrame({"s": ["new"], "r": ["0"], "o": ["e0"]})),
        ]
        losses = []
        for change in changes:
            change()
            losses.append(model.train_on_batch(rows))
        return [losses, *model.get_weights()]

    assert len(same_as_unrecorded(train)) == 5


def test_sizes_that_keep_changing_are_not_all_recorded(same_as_unrecorded):
    def train():
        model = keras.Sequential([layer_of()])
        model.compile(tp.optimizers.LazyAdagrad(0.1, 1.0))
        return [model.train_on_batch(triples(count)) for count in (*range(1, 12), 2)]

    assert same_as_unrecorded(train) == list(range(1, 9))


def test_a_margin_can_be_learned():
    check_that_a_margin_can_be_learned()


def test_an_id_out_of_range_is_still_named(made):
    rows = triples(20)
    rows[13, 2] = ENTITIES
    with pytest.raises(tp.DataError, match=r"Row 3: the id 90 in column 2 \(O\) is out of range"):
        trained(layer_of(), rows, batch_size=10)
    assert made


def test_a_recording_goes_with_its_layer(made):
    layer = layer_of()
    trained(layer, triples(8), batch_size=8)
    table = weakref.ref(layer.weights[0].value)
    del layer
    for _ in range(2):  # The first frees the layer, and so the recording, which is a cycle too.
        gc.collect()
    assert made and table() is None


@pytest.mark.parametrize(
    ("options", "model", "compiled"),
    [
        ({"loss": Centred(negatives=3, group_size=4)}, keras.Sequential, {}),
        ({"regularizer": lambda x: keras.ops.sum(x * x)}, keras.Sequential, {}),
        ({"dtype": "mixed_bfloat16"}, keras.Sequential, {}),
        ({"program": "transe.pl"}, keras.Sequential, {}),
        ({"regularizer": "l2"}, LastLoss, {}),
        ({}, keras.Sequential, {"run_eagerly": True}),
    ],
)
def test_what_may_have_python_of_its_own_runs_op_by_op(options, model, compiled, made):
    layer = layer_of(**options)
    losses, *_ = trained(layer, triples(8), batch_size=8, model=model([layer]), **compiled)
    assert np.isfinite(losses).all() and not made
