"""A network learns to read digits from the sums of two handwritten 15-digit numbers.

One sum has up to 10^15 explanations. Recursion on the carry adds them all up in 15 steps.
"""

from __future__ import annotations

import keras
import numpy as np
import pandas as pd
from handwritten_digits import Digits, from_command_line, lenet

import keras_tprism as tp

PLACES = 15


def in_pairs(values: np.ndarray) -> np.ndarray:
    """Consecutive values as two arrays of numbers, units first. Each value is used once."""
    count = len(values) // (2 * PLACES)
    return values[: 2 * count * PLACES].reshape(2, count, PLACES, *values.shape[1:])


def sums_of(labels: np.ndarray) -> np.ndarray:
    return (in_pairs(labels) @ 10 ** np.arange(PLACES)).sum(axis=0)


def learn(train: Digits, network: keras.Model, epochs: int) -> None:
    digits = sums_of(train.labels)[:, None] // 10 ** np.arange(PLACES + 1) % 10
    sums = pd.DataFrame({"sum": digits.tolist()})
    layer = tp.TPrismLayer(
        "many_digit_addition.pl",
        operators={"network": network},
        semiring="log",
        loss=tp.losses.NegativeLogLikelihood(),
    )
    layer.adapt(sums)
    model = keras.Sequential([layer])
    rate = keras.optimizers.schedules.CosineDecay(3e-3, epochs * len(sums) // 2)
    model.compile(keras.optimizers.Adam(rate))
    model.fit([layer.encode(sums), *in_pairs(train.images)], batch_size=2, epochs=epochs, verbose=2)


def main() -> None:
    train, test, epochs = from_command_line(__doc__, epochs=10)
    network = lenet()
    learn(train, network, epochs)

    read = network.predict(test.images, verbose=0).argmax(axis=1)
    right = sums_of(read) == sums_of(test.labels)
    print(f"Held-out digits right: {np.mean(read == test.labels):.1%}")
    print(f"Held-out sums with every digit right: {right.sum()} of {len(right)}")


if __name__ == "__main__":
    main()
