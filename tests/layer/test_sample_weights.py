"""Keras's weights for rows cannot reach a layer's own loss, and the layer says so."""

import warnings

import keras
import numpy as np
import pytest
from plain_models import layer_of, triples

ROWS, ONES = triples(8), np.ones(8, "float32")
WEIGHTED_RUNS = {
    "fit": lambda x: x.fit(ROWS, sample_weight=ONES, verbose=0),
    "class_weight": lambda x: x.fit(ROWS, ONES, class_weight={1: 2.0}, verbose=0),
    "batches": lambda x: x.fit(((ROWS, ONES, ONES) for _ in range(3)), shuffle=False, verbose=0),
    "validation": lambda x: x.fit(ROWS, validation_data=(ROWS, ONES, ONES), verbose=0),
    "evaluate": lambda x: x.evaluate(ROWS, sample_weight=ONES, verbose=0),
    "train_on_batch": lambda x: x.train_on_batch(ROWS, sample_weight=ONES),
}


def is_warned_of(run, layer, loss=None):
    model = keras.Sequential([layer])
    model.compile("sgd", loss)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(model)
    return any("weighted=True" in str(x.message) for x in caught)


@pytest.mark.parametrize("name", WEIGHTED_RUNS)
def test_weights_that_miss_the_layers_loss(name):
    assert is_warned_of(WEIGHTED_RUNS[name], layer_of())


def test_no_warning_without_weights_or_where_they_reach_the_loss():
    assert not is_warned_of(lambda x: x.fit(ROWS, verbose=0), layer_of())
    assert not is_warned_of(WEIGHTED_RUNS["class_weight"], layer_of(loss=None), "mse")


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["jax", "torch"])
def test_the_other_backends_warn_too(backend, run_on):
    run_on(backend, __file__)


if __name__ == "__main__":
    for each in WEIGHTED_RUNS:
        test_weights_that_miss_the_layers_loss(each)
    test_no_warning_without_weights_or_where_they_reach_the_loss()
