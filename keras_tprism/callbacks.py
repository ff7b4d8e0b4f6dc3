"""Keras callbacks."""

from __future__ import annotations

from typing import Unpack

import keras

from keras_tprism.logic.columns import Rows, Tables
from keras_tprism.ranking.metrics import HITS, Ranking, RankingOptions


class RankingMetrics(keras.callbacks.Callback):
    """Ranks validation rows after each epoch, and logs `val_mrr`, `val_mean_rank` and `val_hits@k`.

    List it before the callbacks that monitor these:

    ```python
    callbacks = [
        tp.callbacks.RankingMetrics(valid, known=[train]),
        keras.callbacks.EarlyStopping("val_mrr", mode="max", patience=3),
    ]
    ```

    Args:
        rows: A DataFrame of true goals.
        known: Other true goals, which are not counted as rivals.
        every: Rank only after every so many epochs. Between them the last figures are logged again.
        layer: The layer to rank with, in a model that has other layers too.
        **options: As for `tp.evaluate`.
    """

    def __init__(
        self,
        rows: Rows,
        known: Tables = None,
        *,
        every: int = 1,
        layer: keras.Layer | None = None,
        **options: Unpack[RankingOptions],
    ) -> None:
        super().__init__()
        if every < 1:
            raise ValueError(f"every must be a positive integer. Received: {every!r}")
        self._rows, self._known, self._options = rows, known, options
        self._every, self._layer = every, layer
        self._latest: dict[str, float] = {}

    def on_train_begin(self, logs: dict[str, float] | None = None) -> None:
        self._ranking = Ranking(self._layer or self.model, self._rows, self._known, **self._options)
        self._latest = {}

    def on_epoch_end(self, epoch: int, logs: dict[str, float] | None = None) -> None:
        if not self._latest or (epoch + 1) % self._every == 0:
            _ = self.model  # On JAX, this brings the weights up to date.
            metrics = self._ranking.metrics()
            names = ["mrr", "mean_rank", *(f"hits@{k}" for k in HITS)]
            self._latest = {f"val_{name}": metrics[name] for name in names}
        if logs is not None:
            logs.update(self._latest)
