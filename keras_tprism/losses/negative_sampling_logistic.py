from __future__ import annotations

from typing import Any

import keras
from keras import ops

from keras_tprism.losses.sampling_loss import SamplingLoss
from keras_tprism.losses.subclasses import overrides
from keras_tprism.runtime.arrays import Array


@keras.saving.register_keras_serializable(package="keras_tprism")
class NegativeSamplingLogistic(SamplingLoss):
    """`softplus(-positive - offset)`, plus the mean of `softplus(negative + offset)`.

    Args:
        offset: Added to every score. A distance model, whose scores are negative, needs one.
        negatives: See `SamplingLoss`, which describes the other arguments too.
    """

    def __init__(self, offset: float = 0.0, negatives: int | None = 100, **kwargs: Any) -> None:
        super().__init__(negatives, **kwargs)
        self.offset = offset

    def score_loss(self, positive: Array, negatives: Array, weights: Array) -> Array:
        true = ops.softplus(-positive[:, 0] - self.offset)
        return true + self.average(ops.softplus(negatives + self.offset), weights)

    def _only_averages(self) -> bool:
        return not overrides(self, NegativeSamplingLogistic, "score_loss")

    def get_config(self) -> dict[str, object]:
        return super().get_config() | {"offset": self.offset}
