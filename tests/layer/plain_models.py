"""Small models whose steps are plain, for the tests of blocks and of recordings."""

import keras
import numpy as np
import pandas as pd
import pytest

import keras_tprism as tp

ENTITIES, RELATIONS, WIDTH = 90, 3, 6
NORMAL = keras.initializers.RandomNormal(stddev=0.5, seed=0)
BIASED = """
:- set_index_range(i,6).
rel(S,R,O) :- tensor(v(S),[i]), tensor(r(R),[i]), tensor(v(O),[i]).
rel(_,_,O) :- tensor(v(e0),[i]), tensor(v(O),[i]).
rel(_,_,O) :- tensor(bias(O),[]).
"""


def layer_of(program="distmult.pl", **options):
    numbers = np.arange(ENTITIES)
    facts = pd.DataFrame({"s": numbers, "r": numbers % RELATIONS, "o": numbers}).astype(str)
    facts[["s", "o"]] = "e" + facts[["s", "o"]]
    options = {"loss": hinge(), "initializer": NORMAL, "seed": 0, **options}
    options["program" if program.endswith(".pl") else "source"] = program
    return tp.TPrismLayer(index_ranges={"i": WIDTH}, **options).adapt(facts)


def hinge(**options):
    return tp.losses.NegativeSamplingHinge(negatives=3, **{"group_size": 4, **options})


def softmax(**options):
    return tp.losses.SampledSoftmax(3, group_size=4, **options)


def triples(count):
    """Some entities are in no row, and only a sample may touch them."""
    bounds = ENTITIES // 2, RELATIONS, ENTITIES // 2
    return np.random.default_rng(count).integers(bounds, size=(count, 3), dtype="int32")


def trained(layer, *data, batch_size, model=None, **options):
    """Under Adam, a row moves even by a gradient of zero, so any stray look-up shows."""
    model = model or keras.Sequential([layer])
    model.compile(tp.optimizers.LazyAdam(0.05, epsilon=1e-3), **options)
    history = model.fit(*data, batch_size=batch_size, epochs=2, shuffle=False, verbose=0).history
    return [*history.values(), *model.get_weights()]


def trained_with_a_frozen_table():
    """Its loss is scaled too."""
    layer = layer_of()
    before = layer.get_tensor("r")
    layer.executable().store.weights["r"].trainable = False
    model = keras.Sequential([layer])
    model.compile(tp.optimizers.LazyAdagrad(0.5, 1.0, loss_scale_factor=64.0))
    model.fit(triples(30), batch_size=17, shuffle=False, verbose=0)
    np.testing.assert_array_equal(layer.get_tensor("r"), before)
    return model.get_weights()


def check_a_step_against_numpy(count, learned=False):
    """The rows' weights pass through a factor of 1, which may be learned."""
    loss = tp.losses.SampledSoftmax(None, group_size=4)
    layer = layer_of(loss=loss, regularizer=keras.regularizers.L2(0.1), weighted=True)
    v, r = (layer.get_tensor(name).astype(float) for name in "vr")
    rows, weights = triples(count), np.linspace(0, 2, count, dtype="float32")
    inputs = [keras.Input((3,), dtype="int32"), keras.Input((1,))]
    factor = keras.layers.Dense(1, use_bias=False, kernel_initializer="ones", trainable=learned)
    model = keras.Model(inputs, layer([inputs[0], factor(inputs[1])]))
    model.compile(tp.optimizers.LazyAdagrad(1.0, initial_accumulator_value=1))
    found = model.train_on_batch([rows, weights[:, None]])

    s, p, o = rows.T
    scores = v[s] * r[p] @ v.T
    chances = np.exp(scores) / np.exp(scores).sum(1, keepdims=True)
    penalty = 0.1 * np.square([v[s], r[p], v[o]]).sum()
    weighted = -weights @ np.log(chances[range(count), o]) / count
    errors = (chances - np.eye(ENTITIES)[o]) * weights[:, None]
    by_v, by_r = errors.T @ (v[s] * r[p]), np.zeros_like(r)
    np.add.at(by_v, s, errors @ v * r[p] + 0.2 * v[s])
    np.add.at(by_v, o, 0.2 * v[o])
    np.add.at(by_r, p, errors @ v * v[s] + 0.2 * r[p])

    assert found == pytest.approx(weighted + penalty / count, rel=1e-5)
    moved = learned * weighted / np.sqrt(1 + weighted**2)
    np.testing.assert_allclose(factor.get_weights()[0], 1 - moved, atol=1e-5)
    for name, before, gradient in (("v", v, by_v / count), ("r", r, by_r / count)):
        after = before - gradient / np.sqrt(1 + gradient**2)
        np.testing.assert_allclose(layer.get_tensor(name), after, atol=1e-5)


each_kind_of_step = pytest.mark.parametrize(
    ("program", "options", "count", "batch_size"),
    [
        ("distmult.pl", {"regularizer": keras.regularizers.L2(0.1)}, 48, 24),
        ("distmult.pl", {"loss": hinge(group_size=1), "regularizer": "l1"}, 45, 19),
        ("distmult.pl", {"loss": softmax(in_group=5, corrupt=["S", "O", "R"])}, 23, 10),
        ("complex.pl", {"loss": softmax(reflexive=9), "inverse": True}, 32, 16),
        ("distmult.pl", {"inverse": True, "regularizer": tp.regularizers.N3(0.1)}, 32, 20),
        (
            BIASED,
            {"regularizer": {"v": keras.regularizers.L1L2(0.1, 0.1)}, "dtype": "float64"},
            21,
            13,
        ),
    ],
    ids=["full", "groups of one", "three columns", "reflexive", "both ways", "ground key"],
)


class Centred(tp.losses.NegativeSamplingHinge):
    def score_loss(self, positive, negatives, weights):
        return super().score_loss(positive - keras.ops.mean(positive), negatives, weights)


class LastLoss(keras.Sequential):
    def compute_loss(self, *args, **kwargs):
        return self.losses[-1]


def check_that_a_margin_can_be_learned():
    model = keras.Sequential()
    margin = model.add_weight(shape=(), initializer="ones")
    layer = layer_of(loss=hinge(margin=margin))
    model.add(layer)
    trained(layer, triples(8), batch_size=8, model=model)
    assert margin.numpy() == pytest.approx(1 - 2 * 0.05, abs=0.01)  # Two of Adam's steps.
