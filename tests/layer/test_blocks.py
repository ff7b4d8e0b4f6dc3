"""A batch that is trained in blocks, against NumPy and against the same batch whole."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from plain_models import (
    ENTITIES,
    Centred,
    LastLoss,
    check_a_step_against_numpy,
    check_that_a_margin_can_be_learned,
    each_kind_of_step,
    hinge,
    layer_of,
    trained,
    trained_with_a_frozen_table,
    triples,
)

import keras_tprism as tp
from keras_tprism.layer import blocks
from keras_tprism.runtime.backend import block_gradients


@pytest.fixture(autouse=True)
def sizes(monkeypatch):
    """Short rows go in blocks too. This has the rows of a block, for each step that has blocks."""
    monkeypatch.setattr(blocks, "_LEAST_WIDTH", 1)
    monkeypatch.setattr(blocks, "_ENTRIES", 128)
    seen, real = [], block_gradients.summed

    def summed(block, fields, *others):
        seen.append(fields["ids"][0].shape[1])
        return real(block, fields, *others)

    monkeypatch.setattr(block_gradients, "summed", summed)
    return seen


@pytest.fixture
def same_as_whole(sizes, monkeypatch):
    def check(train):
        in_blocks = train()
        assert sizes
        sizes.clear()
        monkeypatch.setattr(blocks, "_LEAST_WIDTH", np.inf)
        for one, other in zip(in_blocks, train(), strict=True):
            np.testing.assert_allclose(one, other, rtol=2e-4, atol=2e-5)
        assert not sizes

    return check


@pytest.mark.parametrize("learned", [False, True])
@pytest.mark.parametrize("count", [8, 11])
def test_a_step_against_numpy(count, learned, sizes):
    check_a_step_against_numpy(count, learned)
    assert set(sizes) == {4}


@each_kind_of_step
def test_blocks_train_as_a_whole_batch_does(program, options, count, batch_size, same_as_whole):
    rows = triples(count)
    same_as_whole(lambda: trained(layer_of(program, **options), rows, batch_size=batch_size))


def test_both_ways_with_a_last_group_that_is_not_full(same_as_whole):
    """Its inverse rows would meet other samples, so this has all candidates."""
    loss = tp.losses.SampledSoftmax(None, group_size=4)
    options = {"loss": loss, "inverse": True, "regularizer": tp.regularizers.N3(0.1)}
    same_as_whole(lambda: trained(layer_of(**options), triples(17), batch_size=10))


def test_the_output_has_its_gradient_too(same_as_whole):
    data, options = (triples(30), np.linspace(-1, 1, 30)), {"loss": "mse", "metrics": ["mae"]}
    same_as_whole(
        lambda: trained(layer_of(), *data, batch_size=17, steps_per_execution=2, **options)
    )


def test_a_frozen_table_and_a_scaled_loss(same_as_whole):
    same_as_whole(trained_with_a_frozen_table)


def test_a_margin_can_be_learned():
    check_that_a_margin_can_be_learned()


def test_an_id_out_of_range_is_still_named(sizes):
    rows = triples(20)
    rows[13, 2] = ENTITIES
    with pytest.raises(tf.errors.InvalidArgumentError, match=r"column 2 \(O\) is out of range"):
        trained(layer_of(), rows, batch_size=20)
    assert sizes


@pytest.mark.parametrize(
    ("options", "model"),
    [
        ({"loss": Centred(negatives=3, group_size=4)}, keras.Sequential),
        ({"loss": hinge(reduction="sum")}, keras.Sequential),
        ({"loss": hinge(in_group=1), "inverse": True}, keras.Sequential),
        ({"regularizer": keras.regularizers.OrthogonalRegularizer()}, keras.Sequential),
        ({"dtype": "mixed_bfloat16"}, keras.Sequential),
        ({"program": "transe.pl"}, keras.Sequential),
        ({"regularizer": "l2"}, LastLoss),
    ],
)
def test_what_blocks_could_change_is_trained_whole(options, model, sizes):
    layer = layer_of(**options)
    losses, *_ = trained(layer, triples(8), batch_size=8, model=model([layer]))
    assert np.isfinite(losses).all() and not sizes
