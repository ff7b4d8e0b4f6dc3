import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from scipy.special import logsumexp, softmax

import keras_tprism as tp
from keras_tprism import TPrismLayer
from keras_tprism.training.subject_batches import with_turned


def rivals(every, true):
    return every[every != true[:, None]].reshape(len(every), -1)


def hinge(every, true):
    return np.maximum(0, 0.5 - true[:, None] + rivals(every, true)).mean(axis=1)


def entropy(every, true):
    return logsumexp(every, axis=1) - true


def adversarial(every, true):
    others = rivals(every, true)
    weighted = softmax(2 * others, axis=1) * np.logaddexp(0, others + 1)
    return np.logaddexp(0, -true - 1) + weighted.sum(axis=1)


def loss_of(layer, inputs):
    layer(inputs, training=True)
    return float(sum(layer.losses))


def spread_out(layer):
    for name, rows in (("v", 30), ("r", 2)):
        layer.set_tensor(name, np.random.default_rng(rows).normal(size=(rows, 8)) * 0.7)
    return layer


@pytest.mark.parametrize(
    ("loss", "oracle"),
    [
        (tp.losses.NegativeSamplingHinge(0.5, None), hinge),
        (tp.losses.SampledSoftmax(None), entropy),
        (tp.losses.NegativeSamplingLogistic(1, None, adversarial_temperature=2), adversarial),
    ],
)
def test_all_candidates_in_the_layer_and_in_compile(loss, oracle, triples, distmult, scores_of):
    for program in ("distmult.pl", "distmult_all.pl"):
        layer = spread_out(distmult(program, loss=loss))
        rows, (every, true) = layer.encode(triples), scores_of(layer, triples)
        expected = oracle(every, true).mean()
        assert loss_of(layer, rows) == pytest.approx(expected, rel=1e-4)
    assert float(loss(rows[:, 2], every)) == pytest.approx(expected, rel=1e-4)
    assert type(loss).from_config(loss.get_config()).get_config() == loss.get_config()


@pytest.mark.parametrize("base", ["SamplingLoss", "NegativeSamplingHinge"])
def test_a_users_loss_sees_grouped_samples_with_the_answer_masked(
    base, triples, distmult, scores_of
):
    seen = []

    class Recording(getattr(tp.losses, base)):
        def score_loss(self, positive, negatives, weights):
            seen.append([x.numpy() for x in (positive, negatives, weights)])
            return self.average(negatives, weights)

    layer = spread_out(distmult(loss=Recording(negatives=20, group_size=4), seed=0))
    layer(layer.encode(triples), training=True)
    (positive, negatives, weights), (every, true) = seen[0], scores_of(layer, triples)
    drawn = np.abs(negatives[:, :, None] - every[:, None, :]).argmin(axis=2)
    np.testing.assert_allclose(negatives, np.take_along_axis(every, drawn, 1), atol=1e-5)
    np.testing.assert_allclose(positive[:, 0], true, atol=1e-5)
    assert (drawn == drawn[np.arange(90) // 4 * 4]).all() and (drawn[0] != drawn[4]).any()
    is_answer = drawn == layer.encode(triples)[:, 2:]
    assert is_answer.any() and ((weights == 0) == is_answer).all()
    np.testing.assert_allclose(weights.sum(axis=1), 29, rtol=1e-5)


def test_an_average_does_not_depend_on_the_scale_of_a_rows_weights():
    values = np.tile(np.float32([2, 6]), (4, 1))
    weights = np.float32([3, 1]) * np.float32([[0], [1e-12], [1], [1e12]])
    found = tp.losses.SamplingLoss.average(values, weights)
    np.testing.assert_allclose(found, [0, 3, 3, 3], rtol=1e-6)


def test_a_sampled_softmax_is_corrected_for_the_sampling_rate(triples, distmult):
    layer = distmult(loss=tp.losses.SampledSoftmax(5), initializer="zeros")
    assert loss_of(layer, layer.encode(triples)) == pytest.approx(np.log(30), rel=1e-5)


def test_both_sides_and_weights_for_rows(triples, distmult, scores_of):
    loss = tp.losses.SampledSoftmax(None, corrupt=["S", "O"])
    layer, weights = spread_out(distmult(loss=loss, weighted=True)), np.linspace(0, 2, 90)
    sides = [entropy(*scores_of(layer, frame)) for frame in (triples, triples[["o", "r", "s"]])]
    expected = (np.mean(sides, axis=0) * weights).mean()
    assert loss_of(layer, [layer.encode(triples), weights]) == pytest.approx(expected, rel=1e-4)


def test_inverse_relations_train_each_row_both_ways(triples, distmult, scores_of):
    layer = distmult(loss=tp.losses.SampledSoftmax(None), inverse=True, initializer="he_normal")
    turned = pd.DataFrame({"s": triples.o, "r": "inverse(" + triples.r + ")", "o": triples.s})
    expected = entropy(*scores_of(layer, pd.concat([triples, turned]))).mean()
    assert loss_of(layer, layer.encode(triples)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("program", ["distmult.pl", "complex.pl", "cp.pl", "simple.pl"])
def test_rows_both_ways_learn_as_they_do_when_written_out(program, triples, distmult):
    def step(both_ways):
        layer = distmult(
            program,
            loss=tp.losses.SampledSoftmax(None, ["O", "R"]),
            initializer=keras.initializers.RandomNormal(0, 0.5, seed=0),
            regularizer=tp.regularizers.N3(0.1),
            inverse=True,
            both_ways=both_ways,
        )
        rows = layer.encode(triples[::7])
        model = keras.Sequential([layer])
        model.compile(keras.optimizers.SGD(1.0), run_eagerly=True)
        loss = model.train_on_batch(rows if both_ways else with_turned(layer, rows))
        return np.concatenate([[loss], *model.get_weights()], axis=None)

    np.testing.assert_allclose(step(True), step(False), atol=1e-5)


def test_rows_both_ways_look_each_entity_up_once(triples, distmult):
    layer = distmult(loss=tp.losses.SampledSoftmax(5, group_size=8), inverse=True)
    with tf.GradientTape() as tape:
        layer(layer.encode(triples[:4]), training=True)
        (loss,) = layer.losses
    gradient = tape.gradient(loss, layer.executable().store.weights["v"])
    assert len(gradient.indices) == 2 * 4 + 5


@pytest.mark.parametrize("dtype", ["float16", "float32", "float64"])
def test_the_gradient_of_a_modulus_cubed_is_finite_at_zero(dtype):
    pairs = tf.Variable([[3.0, 0.0], [4.0, 0.0]], dtype=dtype)
    with tf.GradientTape() as tape:
        penalty = tp.regularizers.N3(1, complex_axis=-2)(pairs)
    np.testing.assert_allclose(tape.gradient(penalty, pairs), [[45, 0], [60, 0]], rtol=2e-3)


@pytest.mark.parametrize("axis", [None, -1, -2])
def test_the_gradient_of_n3_is_its_slope(axis):
    penalty, random = tp.regularizers.N3(0.3, axis), np.random.default_rng(0)
    point, direction = random.normal(size=(2, 5, 2, 3))
    with tf.GradientTape() as tape:
        value = 2 * penalty(variable := tf.Variable(point))
    rise = 2 * (penalty(point + 1e-6 * direction) - penalty(point - 1e-6 * direction))
    assert np.vdot(tape.gradient(value, variable), direction) == pytest.approx(float(rise) / 2e-6)


def test_a_table_is_regularised_on_the_rows_looked_up(triples, distmult):
    layer = distmult(regularizer={"v": tp.regularizers.N3(0.5)})
    rows = layer.encode(triples[:4])
    expected = 0.5 * (np.abs(layer.get_tensor("v")[rows[:, [0, 2]]]) ** 3).sum() / 4
    assert loss_of(layer, rows) == pytest.approx(expected, rel=1e-5)
    pairs = np.array([[[3.0, 0.0], [4.0, 2.0]]], "float32")
    assert float(tp.regularizers.N3(1, complex_axis=-2)(pairs)) == pytest.approx(125 + 8)


@pytest.mark.parametrize("semiring", ["real", "log"])
@pytest.mark.parametrize("in_layer", [True, False])
def test_likelihood_needs_no_labels(semiring, in_layer):
    loss, tosses = tp.losses.NegativeLogLikelihood(), pd.DataFrame(list("hhht"))
    source = "values(coin,[h,t]). toss(X) :- msw(coin,X)."
    layer = TPrismLayer(source=source, semiring=semiring, loss=loss if in_layer else None)
    layer.adapt(tosses).set_tensor("coin", np.log([0.2, 0.8]))
    model, rows = keras.Sequential([layer]), layer.encode(tosses)
    model.compile(keras.optimizers.SGD(2.0), None if in_layer else loss)
    assert model.evaluate(rows, verbose=0) == pytest.approx(-np.log([0.2] * 3 + [0.8]).mean())
    model.fit(rows, epochs=12, verbose=0)
    assert layer.probabilities("coin")["h"] == pytest.approx(0.75, abs=0.01)


def test_a_group_that_is_not_full_has_only_its_own_answers_as_negatives(distmult, triples):
    def loss_in_groups_of(size):
        loss = tp.losses.SampledSoftmax(2, group_size=size, in_group=9)
        layer = spread_out(distmult(loss=loss, seed=0))
        return loss_of(layer, layer.encode(triples[10:13]))

    assert loss_in_groups_of(8) == pytest.approx(loss_in_groups_of(3))


def test_weighted_rows_in_double_precision(distmult, triples):
    loss = tp.losses.SampledSoftmax(None)
    layer = spread_out(distmult(loss=loss, weighted=True, dtype="float64"))
    rows = layer.encode(triples[:2])
    alone = loss_of(layer, [rows[:1], np.ones((1, 1))])
    assert loss_of(layer, [rows, np.array([[6.0], [0.0]])]) == pytest.approx(3 * alone)


def test_a_score_loss_may_return_a_column_but_not_nothing(distmult, triples):
    def weighted_loss(finish):
        class Own(tp.losses.SamplingLoss):
            def score_loss(self, positive, negatives, weights):
                return finish(self.average(keras.ops.softplus(negatives - positive), weights))

        layer = spread_out(distmult(loss=Own(None), weighted=True))
        return loss_of(layer, [layer.encode(triples[:2]), np.array([[6.0], [0.0]])])

    assert weighted_loss(lambda x: x[:, None]) == pytest.approx(weighted_loss(lambda x: x))
    with pytest.raises(TypeError, match=r"Own\.score_loss must return a loss for each goal"):
        weighted_loss(lambda x: None)
