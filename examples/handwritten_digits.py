"""What the MNIST examples share: the digits, and a small network that reads one."""

from __future__ import annotations

import argparse
import gzip
import os
from pathlib import Path
from typing import NamedTuple

import keras
import numpy as np

FILES = ("t10k-images-idx3-ubyte.gz", "t10k-labels-idx1-ubyte.gz")


class Digits(NamedTuple):
    images: np.ndarray
    labels: np.ndarray


def read_digits(data: str | Path | None) -> Digits:
    """MNIST's 10,000 test digits, from the sub-folder `mnist` of a data folder."""
    paths = [Path(data or "", "mnist", name) for name in FILES]
    if not data or not all(path.is_file() for path in paths):
        raise SystemExit(
            f"This needs MNIST's files {' and '.join(FILES)}. Put them in DATA/mnist, and pass "
            "--data DATA or set KERAS_TPRISM_DATA=DATA."
        )
    images, labels = (gzip.decompress(path.read_bytes()) for path in paths)
    pixels = np.frombuffer(images, np.uint8, offset=16).reshape(-1, 28, 28, 1)
    return Digits(pixels / np.float32(255), np.frombuffer(labels, np.uint8, offset=8).astype(int))


def from_command_line(description: str | None, epochs: int) -> tuple[Digits, Digits, int]:
    """Seeds Keras, and returns the training digits, the held-out digits and the epochs."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", default=os.environ.get("KERAS_TPRISM_DATA"), help="holds mnist/")
    parser.add_argument("--epochs", type=int, default=epochs)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--validate", action="store_true", help="leave the test digits unseen")
    args = parser.parse_args()
    keras.utils.set_random_seed(args.seed)
    images, labels = read_digits(args.data)
    cut, end = (7000, 8000) if args.validate else (8000, 10000)
    held_out = "validating on the next 1,000" if args.validate else "testing on the last 2,000"
    print(f"Of MNIST's 10,000 test digits, training on the first {cut:,} and {held_out}.")
    return Digits(images[:cut], labels[:cut]), Digits(images[cut:end], labels[cut:end]), args.epochs


def lenet() -> keras.Sequential:
    """A network from an image to the probabilities of the ten digits."""
    layers = keras.layers
    return keras.Sequential(
        [
            layers.Conv2D(6, 5),
            layers.MaxPool2D(),
            layers.ReLU(),
            layers.Conv2D(16, 5),
            layers.MaxPool2D(),
            layers.ReLU(),
            layers.Flatten(),
            layers.Dense(120, "relu"),
            layers.Dense(84, "relu"),
            layers.Dense(10, "softmax"),
        ]
    )
