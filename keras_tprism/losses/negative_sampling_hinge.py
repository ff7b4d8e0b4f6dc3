from __future__ import annotations

from typing import Any

import keras
from keras import ops

from keras_tprism.losses.sampling_loss import SamplingLoss
from keras_tprism.losses.subclasses import overrides
from keras_tprism.runtime.arrays import Array


@keras.saving.register_keras_serializable(package="keras_tprism")
class NegativeSamplingHinge(SamplingLoss):
    """The paper's loss: `max(0, margin - positive + negative)`, averaged over the negatives.

    Args:
        margin: How far a true goal should score above a corrupted one.
        negatives: See `SamplingLoss`, which describes the other arguments too.
    """

    def __init__(self, margin: float = 1.0, negatives: int | None = 100, **kwargs: Any) -> None:
        super().__init__(negatives, **kwargs)
        self.margin = margin

    def score_loss(self, positive: Array, negatives: Array, weights: Array) -> Array:
        return self.average(ops.relu(negatives + (self.margin - positive)), weights)

    def _only_averages(self) -> bool:
        return not overrides(self, NegativeSamplingHinge, "score_loss")

    def get_config(self) -> dict[str, object]:
        return super().get_config() | {"margin": self.margin}
