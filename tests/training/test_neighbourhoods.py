import keras
import numpy as np
import pytest

import keras_tprism as tp
from keras_tprism.training import loop
from keras_tprism.training.checkpoint import State
from keras_tprism.training.schedules import Schedule
from keras_tprism.training.settings import Settings


class Recording(tp.losses.SamplingLoss):
    def score_loss(self, positive, negatives, weights):
        self.given = {"scores": np.array(negatives), "weights": np.array(weights)}
        return keras.ops.zeros_like(positive[:, 0])


def test_each_row_comes_once_each_way_beside_those_of_its_subject(triples, distmult):
    loss = tp.losses.SampledSoftmax(4, group_size=6, in_group=2)
    layer = distmult(loss=loss, inverse=True, both_ways=False)
    batches = tp.Neighbourhoods(layer, triples, batch_size=48)
    rows = np.concatenate([batch for (batch,) in batches])
    entities, relations = np.array(layer.symbols("S")), np.array(layer.symbols("R"))
    named = zip(entities[rows[:, 0]], relations[rows[:, 1]], entities[rows[:, 2]], strict=True)
    expected = [x for s, r, o in triples.to_numpy() for x in ((s, r, o), (o, f"inverse({r})", s))]
    assert sorted(named) == sorted(expected)
    assert (np.ptp(rows[:, 0].reshape(-1, 6), axis=1) == 0).all()  # Each entity has six rows.
    batches.on_epoch_end()
    assert not np.array_equal(batches[0][0], rows[:48])


def test_a_groups_other_answers_are_negatives(triples, distmult, scores_of):
    layer = distmult(loss=(loss := Recording(2, group_size=4, in_group=3)))
    rows = triples.iloc[[0, 1, 2, 7]]  # The first and the last have the same object.
    ids = layer.encode(rows)
    layer(ids, training=True)
    given = loss.given
    np.testing.assert_allclose(
        given["scores"][:, 2:], scores_of(layer, rows)[0][:, ids[:, 2]], atol=1e-6
    )
    weights = given["weights"] / given["weights"][:, :2].max(axis=1, keepdims=True) * 30 / 2
    expected = [[0, 3, 3, 0], [1.5, 0, 3, 1.5], [1.5, 3, 0, 1.5], [0, 3, 3, 0]]
    np.testing.assert_allclose(weights[:, 2:], expected, rtol=1e-5)
    assert given["weights"].sum(axis=1) == pytest.approx(29)


def test_a_goals_own_subject_is_a_negative_unless_it_is_the_answer(triples, distmult, scores_of):
    layer = distmult(loss=(loss := Recording(2, group_size=4, reflexive=3)))
    rows = triples.iloc[[0, 7, 14, 21]].copy()
    rows.iloc[3, 2] = rows.iloc[3, 0]
    ids = layer.encode(rows)
    layer(ids, training=True)
    expected = scores_of(layer, rows)[0][np.arange(4), ids[:, 0]]
    np.testing.assert_allclose(loss.given["scores"][:, 2], expected, atol=1e-6)
    weights = loss.given["weights"] / loss.given["weights"][:, :2].max(axis=1, keepdims=True)
    np.testing.assert_allclose(weights[:, 2] * 30 / 2, [3, 3, 3, 0], rtol=1e-5)
    assert Recording.from_config(loss.get_config()).reflexive == 3


def test_train_takes_each_row_and_its_inverse_once_among_their_subjects_facts(triples, monkeypatch):
    taken, whole = [], loop.batches
    monkeypatch.setattr(loop, "batches", lambda rows, size: taken.append(rows) or whole(rows, size))
    options = {"negatives": 4, "in_group": 1.0, "neighbourhoods": True, "batch_size": 16}
    layer = tp.train("distmult.pl", triples, False, epochs=1, **options).model.layers[0]
    assert layer.both_ways
    rows = taken[0][: 2 * len(triples)]
    inverses = layer.program.inverse_ids()
    forward = layer.encode(triples).tolist()
    assert sorted(rows.tolist()) == sorted(forward + [[o, inverses[r], s] for s, r, o in forward])
    changes = np.count_nonzero(np.diff(rows[:, 0]))
    assert changes <= len(set(rows[:, 0])) + len(rows) // 32


@pytest.mark.parametrize(("validation", "epochs"), [(0.1, 1), (0.5, 3), (100, 10)])
def test_a_costly_validation_comes_less_often(validation, epochs):
    settings = Settings(True, 8, 10, 0.1, 0.0, 0.1, epochs=50, patience=3)
    assert (
        Schedule.of(settings, 0, 1000, validation=validation).next_round(State(), 0).last == epochs
    )
