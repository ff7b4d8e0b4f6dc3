from __future__ import annotations

import keras
from keras import ops

from keras_tprism.losses.sampling_loss import SamplingLoss
from keras_tprism.runtime.arrays import Array


@keras.saving.register_keras_serializable(package="keras_tprism")
class SampledSoftmax(SamplingLoss):
    """Cross-entropy over all candidates, with their sum estimated from the sample.

    Each sample counts for the candidates that it stands for, so the loss does not depend on the
    sampling rate, and with every candidate it is the exact cross-entropy. See `SamplingLoss` for
    the arguments.
    """

    def score_loss(self, positive: Array, negatives: Array, weights: Array) -> Array:
        top = ops.stop_gradient(ops.maximum(ops.max(negatives, axis=-1, keepdims=True), positive))
        rivals = ops.sum(ops.exp(negatives - top) * weights, axis=-1, keepdims=True)
        return (ops.log(ops.exp(positive - top) + rivals) + top - positive)[:, 0]
