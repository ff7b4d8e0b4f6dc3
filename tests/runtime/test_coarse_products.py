"""Cycles and constraints where matrix products keep 10 bits of each factor, as in NVIDIA's TF32."""

import numpy as np
import pytest
import tensorflow as tf
from keras import ops

import keras_tprism as tp
from keras_tprism.runtime.batched import recursion

LINEAR = """
x(_) :- tensor(b,[j]).
x(N) :- subgoal(x(N),[i]), tensor(a,[i,j]).
"""

pytestmark = pytest.mark.filterwarnings("ignore:This device rounds")


def rounded(array):
    array = tf.convert_to_tensor(array)
    if array.dtype != tf.float32:
        return array
    bits = tf.bitwise.bitwise_and(tf.bitcast(array, tf.int32) + 2**12, -(2**13))
    return array + tf.stop_gradient(tf.bitcast(bits, tf.float32) - array)


@pytest.fixture
def tf32(monkeypatch):
    einsum, matmul = ops.einsum, ops.matmul
    monkeypatch.setattr(ops, "einsum", lambda text, *x: einsum(text, *map(rounded, x)))
    monkeypatch.setattr(ops, "matmul", lambda *x: matmul(*map(rounded, x)))


def linear(a, **options):
    """The layer of x = b + x a, and its b."""
    layer = tp.TPrismLayer(
        source=LINEAR, goal="x(0)", index_ranges={"i": len(a), "j": len(a)}, **options
    )
    b = np.random.default_rng(1).uniform(0.5, 1.5, len(a))
    layer.set_tensor("a", a)
    layer.set_tensor("b", b)
    return layer, b


def rotation(radius):
    return radius * np.linalg.qr(np.random.default_rng(0).normal(size=(16, 16)))[0]


def traced(layer):
    @tf.function
    def run():
        with tf.GradientTape() as tape:
            value = layer(np.zeros((1, 0), "int32"))[0]
            total = tf.reduce_sum(value)
        (b,) = (x for x in layer.trainable_weights if len(x.shape) == 1)
        return value, tape.gradient(total, b)

    return run()


@pytest.mark.parametrize(
    "a",
    [rotation(0.9), -0.8 * np.eye(2), np.full((8, 8), 0.1)],
    ids=["turning", "flipping", "rising"],
)
def test_a_cycle_settles_as_far_as_the_products_allow(a, tf32):
    layer, b = linear(a)
    inverse = np.linalg.inv(np.eye(len(a)) - a)
    with pytest.warns(UserWarning, match=r"enable_tensor_float_32_execution\(False\)"):
        value, gradient = traced(layer)
    for found, exact in ((value, b @ inverse), (gradient, inverse.sum(1))):
        np.testing.assert_allclose(found, exact, atol=5e-3 * np.abs(exact).max())


def test_the_tolerance_alone_would_never_be_reached(tf32, monkeypatch):
    monkeypatch.setattr(recursion, "_JITTER", 0)
    layer, _ = linear(rotation(0.9), limits=tp.Limits(iterations=600))
    with pytest.raises(tf.errors.InvalidArgumentError, match="do not settle"):
        traced(layer)


@pytest.mark.parametrize("a", [-np.eye(2), np.diag([1, -0.8])], ids=["swinging", "drifting"])
def test_a_cycle_that_keeps_moving_is_still_an_error(a, tf32):
    layer, _ = linear(a, limits=tp.Limits(iterations=600))
    with pytest.raises(tf.errors.InvalidArgumentError, match="do not settle"):
        traced(layer)


@pytest.mark.filterwarnings("error:This device rounds")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_exact_products_keep_the_full_tolerance(dtype, request):
    if dtype == "float64":
        request.getfixturevalue("tf32")
    layer, b = linear(rotation(0.9), dtype=dtype)
    exact = b @ np.linalg.inv(np.eye(16) - rotation(0.9))
    np.testing.assert_allclose(traced(layer)[0], exact, atol=2e-5 * np.abs(exact).max())


@pytest.mark.parametrize("constraint", ["positive_definite", "low_rank(3)", "orthogonal"])
def test_constraints_accept_and_refuse_the_same_values(constraint, tf32):
    factor = np.random.default_rng(0).normal(size=(16, 3))
    value = {
        "positive_definite": factor @ factor.T + np.eye(16),
        "low_rank(3)": factor @ factor.T,
        "orthogonal": rotation(1),
    }[constraint]
    layer = tp.TPrismLayer(
        source="p :- tensor(w,[i,j]).",
        index_ranges={"i": 16, "j": 16},
        constraints={"w": constraint},
    )
    layer.set_tensor("w", value)
    np.testing.assert_allclose(layer.get_tensor("w"), value, atol=2e-3 * np.abs(value).max())
    with pytest.raises(tp.DataError, match="constrained"):
        layer.set_tensor("w", value + 0.01 * np.eye(16, k=1))
