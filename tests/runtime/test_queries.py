"""A sampled loss on programs whose query is shared, beside the same written as one einsum."""

import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_tprism as tp

pytestmark = pytest.mark.skipif(keras.backend.backend() != "tensorflow", reason="uses a tape")

ENTITIES, RELATIONS = 7, 3
PARTS = (
    "rel(S,R,O) :- tensor(v(S),[a,i]), tensor(r(R),[b,i]), tensor(v(O),[c,i]), scalar(0.5), times."
)
TIMES = """
:- set_index_range(a,3), set_index_range(b,3), set_index_range(c,3), set_index_range(i,16).
times :- member([A,B,C,X], {entries}), scalar(X),
    tensor(onehot(C),[c]), tensor(onehot(A),[a]), tensor(onehot(B),[b]).
"""
CROSS = [[0, 1, 2, 1], [1, 2, 0, 1], [2, 0, 1, 1], [1, 0, 2, -1], [2, 1, 0, -1], [0, 2, 1, -2.5]]


class Recording(tp.losses.SampledSoftmax):
    def score_loss(self, positive, negatives, weights):
        self.given = [*getattr(self, "given", []), (negatives.numpy(), weights.numpy())]
        return super().score_loss(positive, negatives, weights)


def layer_of(source, loss):
    sizes = {"v": ENTITIES, "r": RELATIONS}
    start = keras.initializers.RandomNormal(stddev=0.5, seed=0)
    return tp.TPrismLayer(source=source, loss=loss, vocabularies=sizes, initializer=start, seed=0)


def loss_and_gradients(layer, rows):
    with tf.GradientTape() as tape:
        layer(rows, training=True)
        (loss,) = layer.losses
    weights = [layer.executable().store.weights[name] for name in "vr"]
    return [loss, *map(tf.convert_to_tensor, tape.gradient(loss, weights))]


@pytest.mark.parametrize("group_size", [4, 10])
@pytest.mark.parametrize("entries", [CROSS, CROSS[:2]], ids=["full", "with an empty part"])
def test_loss_and_gradients_of_a_users_multiplication_table(entries, group_size):
    source = PARTS + TIMES.format(entries=entries)
    options = {"corrupt": ["O", "R"], "group_size": group_size, "in_group": 2, "reflexive": 3}
    rows = np.random.default_rng(0).integers([ENTITIES, RELATIONS, ENTITIES], size=(10, 3))
    layer = layer_of(source, loss := Recording(5, **options))
    found = loss_and_gradients(layer, rows)

    table = np.zeros((3, 3, 3), "float32")
    for *place, value in entries:
        table[tuple(place)] = value / 2
    v, r = (tf.Variable(layer.get_tensor(name)) for name in "vr")
    with tf.GradientTape() as tape:
        every = tf.einsum("sai,rbi,oci,abc->sro", v, r, v, table)
        true = tf.gather_nd(every, rows)
        by_object = tf.gather_nd(every, rows[:, :2])
        by_relation = tf.gather_nd(tf.transpose(every, (0, 2, 1)), rows[:, ::2])
        expected = 0
        for scores, (negatives, weights) in zip((by_object, by_relation), loss.given, strict=True):
            gaps = np.abs(negatives[:, :, None] - scores.numpy()[:, None])
            assert gaps.min(axis=2)[weights > 0].max() < 1e-5
            drawn = tf.gather(scores, gaps.argmin(axis=2), batch_dims=1)
            rivals = tf.reduce_sum(tf.exp(drawn - true[:, None]) * weights, axis=1)
            expected += tf.reduce_mean(tf.math.log1p(rivals)) / 2
    expected = [expected, *tape.gradient(expected, [v, r])]
    stock = loss_and_gradients(layer_of(source, tp.losses.SampledSoftmax(5, **options)), rows)
    for ours, unjoined, theirs in zip(found, stock, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)
        np.testing.assert_allclose(unjoined, theirs, atol=1e-5)


def test_a_step_reads_each_column_once_and_makes_one_query():
    loss = tp.losses.SampledSoftmax(5, group_size=10, reflexive=1)
    layer = layer_of(PARTS + TIMES.format(entries=CROSS), loss)
    layer(rows := np.zeros((10, 3), "int32"))
    graph = tf.function(lambda x: layer(x, training=True)).get_concrete_function(rows).graph
    made = [(op.type, tuple(op.outputs[0].shape)) for op in graph.get_operations() if op.outputs]
    assert made.count(("ResourceGather", (10, 3, 16))) == 3
    assert made.count(("Pack", (10, 3, 16))) == 1


def test_a_score_of_low_rank_is_not_widened_to_the_answers_size():
    source = """
    :- set_index_range(i,64), set_index_range(j,64), set_index_range(k,2).
    rel(S,R,O) :- tensor(v(S),[i]), tensor(left,[i,k]), tensor(r(R),[k]),
        tensor(right,[j,k]), tensor(v(O),[j]), free([]).
    """
    layer = layer_of(source, tp.losses.SampledSoftmax(5, group_size=100))
    layer(rows := np.zeros((100, 3), "int32"))
    graph = tf.function(lambda x: layer(x, training=True)).get_concrete_function(rows).graph
    products = [op for op in graph.get_operations() if "Einsum" in op.type or "MatMul" in op.type]
    (scores,) = (op for op in products if set(op.outputs[0].shape) == {100, 5})
    assert all(2 in operand.shape for operand in scores.inputs)
