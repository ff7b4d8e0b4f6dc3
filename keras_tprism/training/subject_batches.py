"""An order of training rows in which the facts about one subject stand together."""

from __future__ import annotations

import keras
import numpy as np

from keras_tprism.errors import DataError, require_count
from keras_tprism.layer import TPrismLayer
from keras_tprism.logic.columns import Frames


class Neighbourhoods(keras.utils.PyDataset):
    """Batches whose consecutive rows share their subject, drawn anew in each epoch.

    With a loss's `in_group`, a goal then meets its subject's neighbours as negatives. They are its
    hardest rivals, and a uniform sample from a large graph almost never holds one.

    ```python
    loss = tp.losses.SampledSoftmax(16, group_size=16, in_group=30)
    layer = TPrismLayer("distmult.pl", loss=loss, inverse=True, both_ways=False).adapt(train)
    ...
    model.fit(tp.Neighbourhoods(layer, train, batch_size=2048), epochs=10)
    ```

    Args:
        layer: An adapted layer. If it has `inverse`, each row also comes turned round, among its
            object's facts, so give it `both_ways=False`.
        frame: The training rows.
        batch_size: The rows of a batch.
        seed: Seeds the order.
    """

    def __init__(self, layer: TPrismLayer, frame: Frames, batch_size: int, seed: int = 0) -> None:
        super().__init__()
        require_count("batch_size", batch_size)
        rows = layer.encode(frame)
        if not rows.size:
            raise DataError("There are no rows to train on.")
        rows = with_turned(layer, rows) if layer.program.declarations.inverse else rows
        self._rows, self._size, self._random = rows, batch_size, np.random.default_rng(seed)
        self._group = getattr(layer.loss, "group_size", 1)
        self._subjects = rows[:, layer.program.triple.ends[0]]
        self.on_epoch_end()

    def __len__(self) -> int:
        return -(-len(self._rows) // self._size)

    def __getitem__(self, number: int) -> tuple[np.ndarray]:
        return (self._rows[self._order[number * self._size : (number + 1) * self._size]],)

    def on_epoch_end(self) -> None:
        self._order = by_subject(self._subjects, self._group, self._random)


def with_turned(layer: TPrismLayer, rows: np.ndarray) -> np.ndarray:
    """The encoded rows, and then each as its inverse."""
    turned = rows[:, [2, 1, 0, *range(3, rows.shape[1])]]
    turned[:, 1] = layer.program.inverse_ids()[rows[:, 1]]
    return np.concatenate([rows, turned])


def by_subject(subjects: np.ndarray, group: int, random: np.random.Generator) -> np.ndarray:
    """A random order of rows, in which those of one subject stand together within each group."""
    distinct, numbers = np.unique(subjects, return_inverse=True)
    order = np.argsort(random.permutation(len(distinct))[numbers] + random.random(len(numbers)))
    # A subject with many facts should get many updates, so its groups go to different batches.
    whole = len(order) - len(order) % group
    return np.append(random.permutation(order[:whole].reshape(-1, group)), order[whole:])
