"""Compares the scores of an argument's candidates with the values that each goal has alone."""

import numpy as np
from keras import ops
from layer_checks import as_values, assert_close, assert_gradient, run
from random_clauses import KEYS

import keras_tprism as tp


class Recorder(tp.losses.SamplingLoss):
    """Keeps what it is given. The loss is a sum of the negatives' scores, each with a share."""

    def __init__(self, shares, **options):
        super().__init__(dtype="float64", reduction="sum", **options)
        self.shares, self.given = shares, []

    def score_loss(self, positive, negatives, weights):
        self.given.append([positive, negatives, weights])
        return ops.sum(negatives * self.shares, axis=-1)


def keys_of(case):
    return [name for name in case.program.domains if name in KEYS]


def corrupted(case, name, weights=None, training=False):
    """The values of the rows, by each symbol in place of one argument."""
    at, symbols = list(case.program.domains).index(name), case.program.domains[name]
    goals = [(*row[:at], symbol, *row[at + 1 :]) for row in case.rows for symbol in symbols]
    own = [row for row in case.rows for _ in symbols]
    values = case.in_training(goals, weights, own) if training else case.expected(goals, weights)
    return values.reshape(len(case.rows), len(symbols))


def answers(case, name):
    return np.array([case.program.domains[name].index(x) for x in case.frame(case.rows)[name]])


def assert_all_candidates(case, layer):
    frame = case.frame(case.rows)
    for name in keys_of(case):
        symbols, expected = list(case.program.domains[name]), corrupted(case, name)
        found = tp.predict(layer, frame.drop(columns=name), k=len(symbols), open=name)
        scores = found.pivot(columns=name, values="score")[symbols].to_numpy()
        assert_close(as_values(case, scores), expected)
        assert (found.groupby(level=0)["score"].diff().dropna() <= 0).all()

        # Rounding may break a tie either way.
        own = expected[np.arange(len(frame)), answers(case, name)][:, None]
        slack = 1e-7 * np.abs(expected).max()
        best, worst = 1 + (expected > own + slack).sum(1), (expected >= own - slack).sum(1)
        rank = tp.evaluate(layer, frame, side=name)["mean_rank"]
        assert best.mean() - 1e-9 <= rank <= worst.mean() + 1e-9


def assert_sampled_candidates(case, seed):
    names, size = keys_of(case), [3, 1, 4, 32][seed % 4]
    shares = case.numbers.normal(size=(len(case.rows), 2))
    loss = Recorder(shares, negatives=2, corrupt=names, group_size=size)
    layer = case.layer(loss=loss, seed=seed)

    def step(ids):
        layer(ids, training=True)
        return [sum(layer.losses), loss.given[-len(names) :]]

    ids = layer.encode(case.frame(case.rows), unproved="zero")
    (_, given), gradients = run(step, ids, layer.trainable_weights, traced=seed % 3 == 1)
    samples = {}
    for name, (positive, negatives, weights) in zip(names, given, strict=True):
        assert_close(as_values(case, positive), case.in_training(case.rows))
        samples[name] = sample_of(case, name, as_values(case, negatives), weights, size)

    def naive(weights):
        scores = [
            np.take_along_axis(corrupted(case, x, weights, True), samples[x], 1) for x in names
        ]
        return np.sum((np.log(scores) if case.semiring == "log" else scores) * shares) / len(names)

    assert_gradient(case, layer, gradients, naive)


def sample_of(case, name, scores, weights, size):
    """The candidates that were drawn. For each group and column, one must explain all the scores,
    and be the true answer of just the rows in which it has no weight."""
    expected, sample = corrupted(case, name, training=True), np.zeros(scores.shape, int)
    true = answers(case, name)[:, None] == np.arange(expected.shape[1])
    for start in range(0, len(scores), size):
        group = slice(start, start + size)
        for column in range(scores.shape[1]):
            errors = np.abs(expected[group] - scores[group, column, None]).max(0)
            errors[(true[group] != (weights[group, column, None] == 0)).any(0)] = np.inf
            assert errors.min() < np.inf
            sample[group, column] = errors.argmin()
    assert_close(scores, np.take_along_axis(expected, sample, 1))
    return sample
