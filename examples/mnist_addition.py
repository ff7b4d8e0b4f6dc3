"""A network learns to read digits, though it is only ever told the sum of two."""

from __future__ import annotations

import keras
import numpy as np
from handwritten_digits import Digits, from_command_line, lenet

from keras_tprism import TPrismLayer


def pairs(digits: Digits) -> tuple[list[np.ndarray], np.ndarray]:
    """Consecutive images and their sums. Each image is in one pair."""
    images, labels = digits
    return [images[0::2], images[1::2]], labels[0::2] + labels[1::2]


def main() -> None:
    train, test, epochs = from_command_line(__doc__, epochs=15)
    images, sums = pairs(train)

    network = lenet()
    model = keras.Sequential([TPrismLayer("mnist_addition.pl", operators={"network": network})])
    rate = keras.optimizers.schedules.CosineDecay(3e-3, epochs * len(sums) // 32)
    model.compile(
        keras.optimizers.Adam(rate), "sparse_categorical_crossentropy", metrics=["accuracy"]
    )
    model.fit(images, sums, batch_size=32, epochs=epochs, verbose=2)

    print(f"Held-out sums right: {model.evaluate(*pairs(test), verbose=0)[1]:.1%}")
    read = network.predict(test.images, verbose=0).argmax(axis=1)
    print(f"Held-out digits right, by the network alone: {np.mean(read == test.labels):.1%}")


if __name__ == "__main__":
    main()
