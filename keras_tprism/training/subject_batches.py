"""An order of training rows in which the facts about one subject stand together."""

from __future__ import annotations

import keras
import numpy as np

from keras_tprism.errors import DataError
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
        if batch_size < 1:
            raise ValueError(f"batch_size must be a positive integer. Received: {batch_size!r}")
        rows = layer.encode(frame)
        if not rows.size:
            raise DataError("There are no rows to train on.")
        if layer.program.declarations.inverse:
            turned = rows[:, [2, 1, 0, *range(3, rows.shape[1])]]
            turned[:, 1] = layer.program.inverse_ids()[rows[:, 1]]
            rows = np.concatenate([rows, turned])
        self._rows, self._size, self._random = rows, batch_size, np.random.default_rng(seed)
        self._subjects = np.unique(rows[:, 0], return_inverse=True)[1]
        self._group = getattr(layer.loss, "group_size", 1)
        self.on_epoch_end()

    def __len__(self) -> int:
        return -(-len(self._rows) // self._size)

    def __getitem__(self, number: int) -> tuple[np.ndarray]:
        return (self._rows[self._order[number * self._size : (number + 1) * self._size]],)

    def on_epoch_end(self) -> None:
        places = self._random.permutation(self._subjects.max() + 1)[self._subjects]
        order = np.argsort(places + self._random.random(len(places)))
        # A subject with many facts should get many updates, so its groups go to different batches.
        whole = len(order) - len(order) % self._group
        groups = self._random.permutation(order[:whole].reshape(-1, self._group))
        self._order = np.append(groups, order[whole:])
