from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import keras
from keras import ops

from keras_tprism.losses.sampling_loss import Samples, SamplingLoss, scale_to
from keras_tprism.losses.subclasses import overrides
from keras_tprism.runtime.arrays import Array


@keras.saving.register_keras_serializable(package="keras_tprism")
class SampledSoftmax(SamplingLoss):
    """Cross-entropy over all candidates, with their sum estimated from the sample.

    Each sample counts for the candidates that it stands for, so the loss does not depend on the
    sampling rate, and with every candidate it is the exact cross-entropy. See `SamplingLoss` for
    the arguments.
    """

    def score_loss(self, positive: Array, negatives: Array, weights: Array) -> Array:
        return _cross_entropy(positive, [negatives], [weights], 1.0)

    def of_parts(self, positive: Array, parts: Sequence[Samples], candidates: int) -> Array:
        """A sum needs its parts neither joined nor scaled one by one, which saves four passes."""
        changed = overrides(self, SampledSoftmax, "score_loss", "of_samples")
        if changed or self.adversarial_temperature:
            return super().of_parts(positive, parts, candidates)
        weights = [part.weights() for part in parts]
        scale = scale_to(candidates, _total(weights))
        return _cross_entropy(positive, [part.scores for part in parts], weights, scale)


def _cross_entropy(
    positive: Array, negatives: Sequence[Array], weights: Sequence[Array], scale: Array
) -> Array:
    highest = (ops.max(x, axis=-1, keepdims=True) for x in negatives)
    top = ops.stop_gradient(reduce(ops.maximum, highest, positive))
    rivals = _total([ops.exp(x - top) * y for x, y in zip(negatives, weights, strict=True)])
    return (ops.log(ops.exp(positive - top) + rivals * scale) + top - positive)[:, 0]


def _total(parts: Sequence[Array]) -> Array:
    return reduce(ops.add, (ops.sum(part, axis=-1, keepdims=True) for part in parts))
