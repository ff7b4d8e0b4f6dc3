"""DistMult with a sampled hinge loss, written by hand: the baseline for a compiled step."""

from __future__ import annotations

from typing import Any

import keras
from keras import ops

from keras_tprism.optimizers import mark_as_table

Tensor = Any


class HandwrittenDistMult(keras.layers.Layer):
    """Scores triples with DistMult and, in training, adds a hinge loss on sampled objects.

    Args:
        entities: The number of entities.
        relations: The number of relations.
        dimensions: The length of an embedding.
        negatives: How many objects are sampled, uniformly, for each group. One that is a goal's
            true object adds nothing to that goal's loss, which is the mean over the sample.
        group_size: How many consecutive goals share a sample.
        margin: By how much a true score should exceed a sampled one.
        l2: The weight of the squared norm of the looked-up rows, divided by the batch size.
        deviation: The deviation of the initial weights.
        seed: The seed of the initial weights and of the samples.

    Input shape:
        `(batch, 3)` integer ids: subject, relation, object.

    Output shape:
        `(batch, 1)`.

    Example:

    ```python
    model = keras.Sequential([keras.Input((3,), dtype="int32"), HandwrittenDistMult(100, 5)])
    model.compile(optimizer=LazyAdagrad(0.1))
    model.fit(np.array([[0, 1, 2], [3, 4, 5]]))
    ```
    """

    def __init__(
        self,
        entities: int,
        relations: int,
        dimensions: int = 256,
        negatives: int = 64,
        group_size: int = 32,
        margin: float = 1.0,
        l2: float = 0.0,
        deviation: float = 0.001,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.entities = entities
        self.relations = relations
        self.dimensions = dimensions
        self.negatives = negatives
        self.group_size = group_size
        self.margin = margin
        self.l2 = l2
        self.deviation = deviation
        self.seed = seed
        self.seed_generator = keras.random.SeedGenerator(seed)

    def build(self, input_shape: tuple[int | None, ...]) -> None:
        initializer = keras.initializers.RandomNormal(
            stddev=self.deviation, seed=keras.random.SeedGenerator(self.seed)
        )
        self.entity_table, self.relation_table = (
            mark_as_table(self.add_weight((rows, self.dimensions), initializer, name=name))
            for name, rows in (("entities", self.entities), ("relations", self.relations))
        )

    def call(self, triples: Tensor, training: bool = False) -> Tensor:
        subjects = ops.take(self.entity_table, triples[:, 0], axis=0)
        relations = ops.take(self.relation_table, triples[:, 1], axis=0)
        objects = ops.take(self.entity_table, triples[:, 2], axis=0)
        queries = subjects * relations
        scores = ops.sum(queries * objects, axis=1, keepdims=True)
        if training:
            batch = ops.shape(triples)[0]
            shape = ((batch + self.group_size - 1) // self.group_size, self.negatives)
            sample = keras.random.randint(shape, 0, self.entities, seed=self.seed_generator)
            rivals = ops.take(self.entity_table, sample, axis=0)
            loss = self._hinge(queries, scores, triples[:, 2:], sample, rivals)
            if self.l2:
                looked_up = (subjects, relations, objects, rivals)
                loss += self.l2 * sum(ops.sum(ops.square(rows)) for rows in looked_up)
            self.add_loss(loss / ops.cast(batch, loss.dtype))
        return scores

    def _hinge(
        self, queries: Tensor, scores: Tensor, answers: Tensor, sample: Tensor, rivals: Tensor
    ) -> Tensor:
        """Returns the sum over goals of the mean violation of the margin."""
        rival_scores = ops.einsum("gbd,gnd->gbn", self._grouped(queries), rivals)
        violations = ops.relu(self.margin - self._grouped(scores) + rival_scores)
        answers = self._grouped(answers, fill=-1)
        counts = ops.logical_and(answers >= 0, ops.not_equal(answers, sample[:, None, :]))
        return ops.sum(violations * ops.cast(counts, violations.dtype)) / self.negatives

    def _grouped(self, rows: Tensor, fill: int = 0) -> Tensor:
        """Splits `(batch, n)` into `(groups, group_size, n)`, padding a short last group."""
        missing = -ops.shape(rows)[0] % self.group_size
        if not isinstance(missing, int) or missing:
            rows = ops.pad(rows, [[0, missing], [0, 0]], constant_values=fill)
        return ops.reshape(rows, (-1, self.group_size, rows.shape[1]))
