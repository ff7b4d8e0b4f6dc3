import itertools
import runpy
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest

from keras_tprism import TPrismLayer

EXAMPLES = Path(__file__).parents[2] / "examples"
# With this as the network, an "image" is its own ten probabilities.
READ_OFF = {"network": lambda images: images[:, 0, 0]}


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    keras.utils.set_random_seed(0)
    return lambda name: runpy.run_path(str(EXAMPLES / f"{name}.py"))


@pytest.fixture
def digits(shared_data, example):
    """The first 8,000 digits, and the last 2,000."""
    shared = example("handwritten_digits")
    images, labels = shared["read_digits"](shared_data)
    return [shared["Digits"](images[part], labels[part]) for part in np.s_[:8000, 8000:]]


def random_digits(*shape):
    return np.random.default_rng(0).dirichlet(np.ones(10), shape)


def as_images(probabilities):
    return list(np.float32(probabilities[..., None, None, :]))


def small_network():
    layers = keras.layers
    return keras.Sequential(
        [layers.Conv2D(16, 5, 3, activation="relu"), layers.Flatten(), layers.Dense(10, "softmax")]
    )


def test_the_sum_of_two_digits_is_a_convolution():
    digits = random_digits(2, 5)
    layer = TPrismLayer("mnist_addition.pl", operators=READ_OFF)
    expected = list(map(np.convolve, *digits))
    np.testing.assert_allclose(layer(as_images(digits)), expected, rtol=1e-4)


def test_digits_are_learned_from_sums_alone(example, digits):
    pairs, (train, test) = example("mnist_addition")["pairs"], digits
    network = small_network()
    model = keras.Sequential([TPrismLayer("mnist_addition.pl", operators={"network": network})])
    model.compile(keras.optimizers.Adam(0.01), "sparse_categorical_crossentropy")
    model.fit(*pairs(train), epochs=3, verbose=0)
    images, sums = pairs(test)
    assert np.mean(np.argmax(model(images), axis=1) == sums) > 0.85
    assert np.mean(np.argmax(network(test.images), axis=1) == test.labels) > 0.92


def log_probabilities(digits, sums):
    """Of each sum, for one pair of numbers."""
    frame = pd.DataFrame({"sum": sums})
    layer = TPrismLayer("many_digit_addition.pl", operators=READ_OFF, semiring="log")
    ids = layer.adapt(frame, unproved="zero").encode(frame, unproved="zero")
    return np.ravel(layer([ids, *as_images(np.repeat(digits[:, None], len(ids), axis=1))]))


def test_every_sum_of_two_digit_numbers_matches_enumeration():
    digits = random_digits(2, 2)
    expected = np.zeros(200)
    for x, y in itertools.product(range(100), repeat=2):
        expected[x + y] += digits[
            [0, 0, 1, 1], [0, 1, 0, 1], [x % 10, x // 10, y % 10, y // 10]
        ].prod()
    sums = [[n % 10, n // 10 % 10, n // 100] for n in range(200)]
    np.testing.assert_allclose(np.exp(log_probabilities(digits, sums)), expected, rtol=1e-4)


def test_sums_of_15_digit_numbers_match_a_recurrence_on_the_carry():
    digits = random_digits(2, 15)
    sums = np.random.default_rng(1).integers(0, [*[9] * 15, 2], (4, 16)).tolist()
    expected = []
    for *places, last in sums:
        carry = np.array([1.0, 0.0])
        for digit, x, y in zip(places, *digits, strict=True):
            carry = np.convolve(np.convolve(x, y), carry)[[digit, digit + 10]]
        expected.append(np.log(carry[last]))
    np.testing.assert_allclose(log_probabilities(digits, sums), expected, rtol=1e-5)


@pytest.mark.slow
def test_digits_are_learned_from_sums_of_15_digit_numbers(example, digits):
    (train, test), network = digits, small_network()
    example("many_digit_addition")["learn"](train, network, epochs=3)
    assert np.mean(np.argmax(network(test.images), axis=1) == test.labels) > 0.8
