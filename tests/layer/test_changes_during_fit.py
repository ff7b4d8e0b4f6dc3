"""Other facts, constants and symbols for a model that Keras is training."""

import warnings

import keras
import numpy as np
import pandas as pd
import pytest

from keras_tprism import TPrismLayer

SOURCE = "total(X) :- edge(X,Y), tensor(size(Y),[]), tensor(w,[])."
DEGREE = "total(X) :- edge(X,_), tensor(w,[])."
EDGES = [("b", "c"), ("c", "d")]
OTHER = [("a", "b"), ("a", "c"), ("b", "d")]  # Its `a` takes the id of `b`.


def losses(layer, rate=0.0, validation=None, **hooks):
    """Of two epochs, in which the value of `b` should be 0."""
    model, rows = keras.Sequential([layer]), layer.encode([("b",)])
    model.compile(keras.optimizers.SGD(rate), "mse")
    callback = keras.callbacks.LambdaCallback(**hooks)
    options = {"epochs": 2, "callbacks": [callback], "validation_data": validation, "verbose": 0}
    return model.fit(rows, np.zeros(1), **options).history


def sized():
    sizes = pd.Series({"b": 1.0, "c": 2.0, "d": 3.0})
    return TPrismLayer(
        source=SOURCE, facts={"edge": EDGES}, tensors={"size": sizes}, initializer="ones"
    )


def degrees(**options):
    return TPrismLayer(source=DEGREE, facts={"edge": EDGES}, initializer="ones", **options)


def test_the_next_epoch_has_the_new_facts_and_the_trained_weights():
    layer = sized()
    more = [*EDGES, ("b", "d")]
    history = losses(layer, 0.0625, on_epoch_end=lambda *_: layer.set_facts("edge", more))
    assert history["loss"] == [2**2, (5 * 0.5) ** 2]  # The first step halves w.


def test_the_next_step_has_the_new_constant():
    layer = sized()

    def change(batch, logs):
        layer.set_tensor("size", [0, 7, 0])

    assert losses(layer, on_train_batch_end=change)["loss"] == [2**2, 7**2]


def test_validation_on_another_graph():
    layer = degrees()
    layer.set_facts("edge", OTHER)
    validation = layer.encode([("a",)]), np.zeros(1)
    layer.set_facts("edge", EDGES)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        history = losses(
            layer,
            validation=validation,
            on_test_begin=lambda _: layer.set_facts("edge", OTHER),
            on_test_end=lambda _: layer.set_facts("edge", EDGES),
        )
    assert history == {"loss": [1, 1], "val_loss": [4, 4]}


def test_facts_that_number_the_rows_of_a_run_anew():
    loose, fixed = degrees(), degrees(vocabularies={"X": list("bcad")})
    with pytest.warns(UserWarning, match="encoded before set_facts.*vocabularies="):
        losses(loose, on_epoch_end=lambda *_: loose.set_facts("edge", OTHER))
    history = losses(fixed, on_epoch_end=lambda *_: fixed.set_facts("edge", OTHER))
    assert history["loss"] == [1, 1]


@pytest.mark.parametrize("frozen", [False, True])
def test_a_grown_table_is_trained_as_the_old_one_was(frozen):
    layer = TPrismLayer(source="p(X) :- tensor(v(X),[]), tensor(w,[]).", initializer="ones")
    model, rows = keras.Sequential([layer]), layer.adapt(["a"]).encode(["a"])
    model.compile(keras.optimizers.SGD(0.125), "mae")
    model.build((None, 1))
    for weight in layer.weights:
        weight.trainable = (weight.name == "w") == frozen
    model.fit(rows, np.zeros(1), verbose=0)
    layer.adapt(["b"])
    model.fit(rows, np.zeros(1), epochs=3, verbose=0)
    assert layer.get_tensor("v").tolist() == [1 if frozen else 1 - 4 * 0.125, 1]
    assert layer.get_tensor("w") == (1 - 4 * 0.125 if frozen else 1)
    if keras.backend.backend() == "torch":
        listed = {id(x) for x in model.parameters() if x.ndim}
        assert listed <= {id(x.value) for x in model.variables}


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["jax", "torch"])
def test_on_other_backends(backend, run_on):
    options = "-q", "-p", "no:cacheprovider", "-k", "not other_backends"
    assert "6 passed" in run_on(backend, "-m", "pytest", __file__, *options)
