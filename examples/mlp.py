"""A multi-layer perceptron, written as a logic program, learns to read digits."""

from __future__ import annotations

import keras
from handwritten_digits import from_command_line

from keras_tprism import TPrismLayer


def main() -> None:
    train, test, epochs = from_command_line(__doc__, epochs=10)

    layer = TPrismLayer("mlp.pl")
    print(layer.equations())

    # With one dense input and no columns, the layer fits anywhere in a Sequential.
    model = keras.Sequential([keras.Input((28, 28, 1)), keras.layers.Flatten(), layer])
    model.compile("adam", "sparse_categorical_crossentropy", metrics=["accuracy"])
    model.fit(train.images, train.labels, epochs=epochs, verbose=2)

    accuracy = model.evaluate(test.images, test.labels, verbose=0)[1]
    print(f"Held-out digits read correctly: {accuracy:.1%}")


if __name__ == "__main__":
    main()
