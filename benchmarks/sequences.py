"""`crf.pl` on EWT: its step beside that of a CRF by hand, and its accuracy beside a softmax's.

python benchmarks/sequences.py step --data FOLDER
python benchmarks/sequences.py accuracy --data FOLDER

The data is that of examples/tagger.py: it trains on EWT's dev part, and tests on the test part.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf
from keras import ops
from measure import Figures, interleaved, run_command

import keras_tprism as tp

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import tagger


class CrfByHand(keras.Layer):
    """The forward algorithm on logarithms, for sentences that are padded on the right."""

    def build(self, inputs_shape: list[tuple]) -> None:
        self.transition = self.add_weight((inputs_shape[0][-1],) * 2)

    def compute_mask(self, inputs: list, previous_mask: list) -> None:
        return None

    def compute_output_shape(self, inputs_shape: list[tuple]) -> tuple:
        return inputs_shape[0][:1]

    def call(self, inputs: list, mask: object) -> object:
        (scores, tags), count = inputs, self.transition.shape[0]
        real = ops.cast(mask, scores.dtype)[..., None]
        hot = ops.one_hot(tags, count) * real
        pairs = ops.matmul(hot[:, :-1], self.transition) * hot[:, 1:]
        own = ops.sum(hot * scores, (1, 2)) + ops.sum(pairs, (1, 2))

        def step(before: object, row: object) -> tuple:
            after = ops.logsumexp(before[:, :, None] + self.transition, 1) + row[:, :count]
            after = ops.where(row[:, count:] > 0, after, before)
            return after, None

        rows = ops.transpose(ops.concatenate([scores, real], 2)[:, 1:], (1, 0, 2))
        likelihood = own - ops.logsumexp(ops.scan(step, scores[:, 0], rows)[0], 1)
        self.add_loss(-ops.mean(likelihood))
        return likelihood


def step(data: str, batches: str | None = None) -> Figures:
    """A training step on shuffled batches of 32 sentences, each padded to its longest."""
    train, count, figures = tagger.read(Path(data))[0], int(batches or 16), {}
    rows = np.random.default_rng(0).permutation(len(train[0]))[: 32 * count].reshape(count, 32)
    padded = [[x[own, : (train[0][own] > 0).sum(1).max()] for x in train] for own in rows]
    shape = int(train[0].max()) + 1, int(train[1].max()) + 1
    for name, network in {
        "crf_alone": lambda: keras.layers.Embedding(*shape, mask_zero=True),
        "whole_tagger": partial(tagger.network, train),
    }.items():
        jobs, losses = {}, []
        ours = tp.TPrismLayer("crf.pl", semiring="log", loss=tp.losses.NegativeLogLikelihood())
        for side, crf in {"ours": ours, "by_hand": CrfByHand()}.items():
            keras.utils.set_random_seed(0)
            words, tags = (keras.Input((None,), dtype="int32") for _ in range(2))
            model = keras.Model([words, tags], crf([network()(words), tags], mask=words > 0))
            crf.trainable_weights[0].assign(np.eye(shape[1]))
            model.compile(keras.optimizers.Adam())
            signature = [([tf.TensorSpec((None, None), "int32")] * 2,)]
            jobs[side] = partial(
                run, tf.function(model.train_step, signature, autograph=False), padded, losses
            )
        times = {x: 1000 * y / count for x, y in interleaved(jobs, rounds=5).items()}
        np.testing.assert_allclose(losses[::2], losses[1::2], rtol=1e-3)
        figures[name] = {"step_ms": times, "ratio": times["ours"] / times["by_hand"]}
    return figures


def run(train_step: Callable, batches: list, losses: list[float]) -> None:
    losses.append(sum(float(train_step((batch,))["loss"]) for batch in batches))


def with_softmax(train: tagger.Sentences, epochs: int) -> keras.Model:
    """As `tagger.learn`, and as there a sentence's loss is the sum over its words."""
    words, tags = (keras.Input((None,), dtype="int32") for _ in range(2))
    scores = tagger.network(train)(words)
    each = ops.sparse_categorical_crossentropy(ops.maximum(tags, 0), scores, from_logits=True)
    model = keras.Model([words, tags], Summed()(each * ops.cast(words > 0, "float32")))
    batches = tagger.Batches(*train)
    model.compile(tagger.optimizer(epochs * len(batches)))
    model.fit(batches, epochs=epochs, verbose=0)
    return keras.Model(words, ops.argmax(scores, -1))


class Summed(keras.Layer):
    def call(self, losses: object) -> object:
        self.add_loss(ops.mean(ops.sum(losses, 1)))
        return losses


def accuracy(data: str, seeds: str | None = None) -> Figures:
    """The share of test words that are tagged rightly, with the CRF and with a softmax."""
    train, test = tagger.read(Path(data))
    figures: dict[str, list[float]] = {"crf": [], "softmax": []}
    for seed in map(int, (seeds or "0,1,2").split(",")):
        for name, learn in (("crf", tagger.learn), ("softmax", with_softmax)):
            keras.utils.set_random_seed(seed)
            figures[name].append(tagger.accuracy(learn(train, tagger.EPOCHS), *test))
    return {"accuracy": figures, "mean": {name: np.mean(x) for name, x in figures.items()}}


if __name__ == "__main__":
    run_command(
        __doc__,
        {"step": step, "accuracy": accuracy},
        data="a folder that holds ewt/",
        batches="how many to time; 16 by default",
        seeds="0,1,2 by default",
    )
