"""Compares what a layer computes, and its gradient, with what the interpreter does."""

import keras
import numpy as np
import pytest
from keras import ops

_STEP = 1e-6


def assert_close(actual, expected):
    scale = max(np.abs(expected).max(), 1e-3)
    np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-7 * scale, strict=True)


def run(function, ids, weights, traced):
    """The arrays that `function` lists, and the gradient of the first by each weight.

    Args:
        traced: Whether to run it as `fit` does: as a graph, in which the batch has no fixed size.
    """
    if keras.backend.backend() == "jax":
        return _run_on_jax(function, ids, weights)
    if keras.backend.backend() != "tensorflow":
        pytest.skip("takes gradients with TensorFlow or JAX")
    import tensorflow as tf

    def step(ids):
        with tf.GradientTape() as tape:
            results = function(ids)
        values = [weight.value for weight in weights]
        gradients = tape.gradient(results[0], values, unconnected_gradients="zero")
        return results, [tf.convert_to_tensor(gradient) for gradient in gradients]

    if traced:
        step = tf.function(step, input_signature=[tf.TensorSpec((None, ids.shape[1]), "int32")])
    return keras.tree.map_structure(np.asarray, step(tf.constant(ids)))


def _run_on_jax(function, ids, weights):
    import jax

    def step(values):
        with keras.StatelessScope(list(zip(weights, values, strict=True))):
            results = function(ids)
        return results[0], results

    gradients, results = jax.grad(step, has_aux=True)([weight.value for weight in weights])
    return keras.tree.map_structure(np.asarray, (results, gradients))


def assert_gradient(case, layer, gradients, function):
    """Compares the slope in a random direction with a central difference of `function`."""
    direction = {
        name: case.numbers.normal(size=array.shape) * (name not in case.constants)
        for name, array in case.weights.items()
    }

    def moved(step):
        return {name: array + step * direction[name] for name, array in case.weights.items()}

    # How the layer lays out its weights is its own affair, so the direction is read back from it.
    before = [weight.numpy() for weight in layer.trainable_weights]
    case.assign(layer, moved(1))
    parts = []
    for weight, old, gradient in zip(layer.trainable_weights, before, gradients, strict=True):
        parts.append(np.sum((weight.numpy() - old) * gradient))
        np.testing.assert_allclose(gradient[weight.numpy() == old], 0, atol=1e-9)  # Unused rows.
        weight.assign(old)
    slope = (function(moved(_STEP)) - function(moved(-_STEP))) / (2 * _STEP)
    noise = 1e-8 * abs(function(case.weights)) + 1e-7
    np.testing.assert_allclose(sum(parts), slope, atol=1e-5 * np.abs(parts).sum() + noise)


def as_values(case, output):
    return np.exp(output) if "log" in case.semiring else output


def assert_agrees(case, layer, rows=None, *, traced=False, expected=None, training=False):
    """Checks the values of a batch, and the gradient of a random sum of them.

    Args:
        expected: The values as a function of the weights, in place of the case's own.
    """
    rows = rows or case.rows
    expected = expected or (lambda weights: case.expected(rows, weights))
    values, logarithms = expected(case.weights), "log" in case.semiring
    counted = values > 1e-6 * np.abs(values).max() if logarithms else np.full(values.shape, True)
    shares = case.numbers.normal(size=values.shape)

    def weighted(ids):
        output = layer(case.inputs(ids, rows), training=training)
        return [ops.sum(ops.where(counted, output, ops.zeros_like(output)) * shares), output]

    def naive(weights):
        kept = expected(weights)[counted]
        return np.sum((np.log(kept) if logarithms else kept) * shares[counted])

    ids = layer.encode(case.frame(rows), unproved="zero")
    (_, output), gradients = run(weighted, ids, layer.trainable_weights, traced)
    if logarithms:  # A negative value has no logarithm, and a sum that cancels may be negative.
        assert np.isnan(output[values < -1e-9]).all()
        output = np.where(np.isnan(output) & (values < 1e-12), -np.inf, output)
        values = np.maximum(values, 0)
        np.testing.assert_allclose(output[counted], np.log(values[counted]), atol=1e-6)
    assert_close(as_values(case, output), values)
    assert_gradient(case, layer, gradients, naive)
