"""Losses for `TPrismLayer(loss=...)` and for `compile`.

Takes: scores.
Gives: Keras losses.
Imports: `runtime` and Keras.
"""

from keras_tprism.losses.negative_log_likelihood import NegativeLogLikelihood
from keras_tprism.losses.negative_sampling_hinge import NegativeSamplingHinge
from keras_tprism.losses.negative_sampling_logistic import NegativeSamplingLogistic
from keras_tprism.losses.sampled_softmax import SampledSoftmax
from keras_tprism.losses.sampling_loss import SamplingLoss

__all__ = [
    "NegativeLogLikelihood",
    "NegativeSamplingHinge",
    "NegativeSamplingLogistic",
    "SampledSoftmax",
    "SamplingLoss",
]
