"""Tags English words with their parts of speech: an embedding, a bidirectional LSTM and a CRF.

python examples/tagger.py --data FOLDER

FOLDER holds ewt/dev.tsv.gz and ewt/test.tsv.gz, with the columns sentence, word and tag: Universal
Dependencies English-EWT (Silveira et al., 2014, CC BY-SA 4.0). It trains on the small dev part.
"""

from __future__ import annotations

import argparse
import csv
from functools import partial
from pathlib import Path

import keras
import numpy as np
import pandas as pd

import keras_tprism as tp

EPOCHS = 8

Sentences = tuple[np.ndarray, np.ndarray]  # Words and tags as ids, padded with 0 and with -1.


def read(folder: Path) -> tuple[Sentences, Sentences]:
    """A word that is met less than twice in training stands for all of its shape and ending."""
    train, test = (
        pd.read_csv(folder / "ewt" / name, sep="\t", quoting=csv.QUOTE_NONE, na_filter=False)
        for name in ("dev.tsv.gz", "test.tsv.gz")
    )
    counts = train.word.value_counts()
    for frame in (train, test):
        shape = frame.word.str[0].replace({"[A-Z]": "A", "[a-z]": "a", "[0-9]": "0"}, regex=True)
        rare = shape + "-" + frame.word.str[-2:].where(shape == "a", "")
        frame["word"] = frame.word.where(frame.word.map(counts) > 1, rare)
    words, tags = pd.Index(train.word.unique()), pd.Index(sorted(train.tag.unique()))

    def padded(frame: pd.DataFrame) -> Sentences:
        ids = frame.assign(word=words.get_indexer(frame.word) + 2, tag=tags.get_indexer(frame.tag))
        sentences = ids.groupby("sentence").agg(list)
        pad = partial(keras.utils.pad_sequences, padding="post")
        return pad(sentences.word, value=0), pad(sentences.tag, value=-1)

    return padded(train), padded(test)


class Batches(keras.utils.PyDataset):
    """Sentences of about one length, with no more padding than they need."""

    def __init__(self, words: np.ndarray, tags: np.ndarray, size: int = 32) -> None:
        super().__init__()
        lengths = (words > 0).sum(axis=1)
        groups = np.array_split(np.argsort(lengths, kind="stable"), -(-len(words) // size))
        self.batches = [[x[rows, : lengths[rows].max()] for x in (words, tags)] for rows in groups]
        np.random.default_rng(0).shuffle(self.batches)

    def __len__(self) -> int:
        return len(self.batches)

    def __getitem__(self, n: int) -> tuple:
        return (tuple(self.batches[n]),)


def network(train: Sentences) -> keras.Model:
    """From words to a score for each position and tag."""
    return keras.Sequential(
        [
            keras.Input((None,), dtype="int32"),
            keras.layers.Embedding(int(train[0].max()) + 1, 48, mask_zero=True),
            keras.layers.Dropout(0.5),
            keras.layers.Bidirectional(keras.layers.LSTM(32, return_sequences=True)),
            keras.layers.Dense(int(train[1].max()) + 1),
        ]
    )


def learn(train: Sentences, epochs: int) -> keras.Model:
    """Returns a model from words to their most likely tags."""
    words, tags = keras.Input((None,), dtype="int32"), keras.Input((None,), dtype="int32")
    scores, mask = network(train)(words), words > 0  # Keras 3.16's LSTM does not pass its mask on.
    crf = tp.TPrismLayer("crf.pl", semiring="log", loss=tp.losses.NegativeLogLikelihood())
    model = keras.Model([words, tags], crf([scores, tags], mask=mask))
    batches = Batches(*train)
    model.compile(optimizer(epochs * len(batches)))
    model.fit(batches, epochs=epochs, verbose=0)
    return keras.Model(words, tp.viterbi(crf, scores, mask=mask))


def optimizer(steps: int) -> keras.Optimizer:
    return keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(0.02, steps))


def accuracy(tagger: keras.Model, words: np.ndarray, tags: np.ndarray) -> float:
    return float((tagger.predict(words, batch_size=512, verbose=0) == tags)[words > 0].mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="a folder that holds ewt/")
    parser.add_argument("--epochs", type=int, default=EPOCHS)
    given = parser.parse_args()
    keras.utils.set_random_seed(0)
    train, test = read(given.data)
    tagger = learn(train, given.epochs)
    print(f"Trained on {len(train[0]):,} sentences of EWT's dev part.")
    print(
        f"Accuracy on the words of {len(test[0]):,} test sentences: {accuracy(tagger, *test):.4f}"
    )


if __name__ == "__main__":
    main()
