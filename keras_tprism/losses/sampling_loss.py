from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import keras
from keras import ops

from keras_tprism.errors import TPrismError, require_count
from keras_tprism.losses.labels import at_labels
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.keras_internals import note_of


def scale_to(candidates: int, total: Array) -> Array:
    """The factor by which samples of this total weight stand for all the false candidates."""
    return (candidates - 1) / ops.where(total > 0, total, ops.ones_like(total))


class Samples(NamedTuple):
    """Some corrupted goals by row and sample, as `SamplingLoss.of_samples` takes them."""

    scores: Array
    false: Array
    shares: Array = 1.0

    def weights(self) -> Array:
        """How much each sample counts beside the others."""
        weights = ops.cast(self.false, self.scores.dtype)
        even = isinstance(self.shares, float) and self.shares == 1
        return weights if even else weights * self.shares


class SamplingLoss(keras.losses.Loss):
    """The base of losses that compare a true goal with corrupted ones.

    Given to the layer, it samples the corrupted goals, and only their scores are computed. Given
    to `compile`, it takes a score for every candidate and integer labels, and uses them all.

    A subclass defines `score_loss`:

    ```python
    @keras.saving.register_keras_serializable()
    class Pairwise(tp.losses.SamplingLoss):
        def score_loss(self, positive, negatives, weights):
            return self.average(keras.ops.softplus(negatives - positive), weights)
    ```

    Args:
        negatives: How many candidates to sample for each goal. `None`, or as many as there are,
            scores them all.
        corrupt: The goal variable to replace, or a list of them. By default the last. The loss is
            the mean over the list, so a variable that is listed twice counts twice.
        group_size: How many goals of a batch share one sample. The paper's is 1.
        adversarial_temperature: If positive, a negative counts in proportion to
            `exp(temperature * score)`, so that training attends to the hard ones.
        in_group: If positive, the true answers of a group's other goals are negatives too, each
            counting for so many candidates. See `tp.Neighbourhoods`.
        reflexive: If positive, a goal's own subject is a negative too, counting for so many
            candidates. The subject is the first other column that has the same symbols.
        filtered: Whether a corrupted goal that is among the layer's `hide=` facts is left out.
    """

    def __init__(
        self,
        negatives: int | None = 100,
        corrupt: str | Sequence[str] | None = None,
        group_size: int = 32,
        adversarial_temperature: float = 0.0,
        in_group: float = 0.0,
        reflexive: float = 0.0,
        filtered: bool = False,
        **kwargs: object,
    ) -> None:
        super().__init__(**kwargs)
        require_count("negatives", 1 if negatives is None else negatives)
        require_count("group_size", group_size)
        for name, share in (("in_group", in_group), ("reflexive", reflexive)):
            if not (isinstance(share, int | float) and share >= 0):
                raise ValueError(f"{name} must be zero or a positive number. Received: {share!r}")
        self.in_group, self.reflexive = float(in_group), float(reflexive)
        self.negatives = negatives and int(negatives)
        self.corrupt = [corrupt] if isinstance(corrupt, str) else list(corrupt or ())
        self.group_size, self.filtered = int(group_size), bool(filtered)
        self.adversarial_temperature = adversarial_temperature

    def score_loss(self, positive: Array, negatives: Array, weights: Array) -> Array:
        """The loss of each goal, of shape `(batch,)`.

        Args:
            positive: The true goals' scores, `(batch, 1)`. Higher is better.
            negatives: The corrupted goals' scores, `(batch, samples)`.
            weights: How many candidates each sample stands for, `(batch, samples)`. It is zero
                where the sample is the true answer.
        """
        raise NotImplementedError(f"{type(self).__name__} must define score_loss.")

    @staticmethod
    def average(values: Array, weights: Array) -> Array:
        """The weighted mean of each row."""
        total = ops.maximum(ops.sum(weights, axis=-1, keepdims=True), 1e-18)
        return ops.sum(values * (weights / total), axis=-1)

    def _only_averages(self) -> bool:
        """Whether `score_loss` gives its weights only to `average`, so they need no scaling."""
        return False

    def of_samples(
        self, positive: Array, scores: Array, false: Array, candidates: int, shares: Array = 1.0
    ) -> Array:
        """The loss of each goal. `false` says which samples differ from the true answer, and
        `shares` how much each counts beside the others."""
        weights = Samples(scores, false, shares).weights()
        if self.adversarial_temperature:
            logits = ops.where(
                false, ops.stop_gradient(scores) * self.adversarial_temperature, -1e30
            )
            weights = weights * ops.exp(logits - ops.max(logits, axis=-1, keepdims=True))
        if not self._only_averages():
            weights = weights * scale_to(candidates, ops.sum(weights, axis=-1, keepdims=True))
        each = self.score_loss(positive, scores, weights)
        if each is None:
            raise TypeError(f"{type(self).__name__}.score_loss must return a loss for each goal.")
        # The rows' weights would spread a column out to a matrix.
        return each[:, 0] if tuple(getattr(each, "shape", ())[1:]) == (1,) else each

    def of_parts(self, positive: Array, parts: Sequence[Samples], candidates: int) -> Array:
        """The loss of each goal, from samples that were scored apart."""
        scores, false, shares = parts[0]
        if parts[1:]:
            whole = [(x.scores, x.false, ops.ones_like(x.scores) * x.shares) for x in parts]
            scores, false, shares = (ops.concatenate(list(x), 1) for x in zip(*whole, strict=True))
        return self.of_samples(positive, scores, false, candidates, shares)

    def __call__(self, y_true: Array, y_pred: Array, sample_weight: Array | None = None) -> Array:
        note = note_of(y_pred)
        if len(y_pred.shape) < 2 or y_pred.shape[-1] == 1:
            raise TPrismError(
                f"{type(self).__name__} in compile needs a score for every candidate, but the "
                "model's output is one score a goal. Give the loss to the layer instead: "
                "TPrismLayer(..., loss=loss), and compile with only an optimizer."
            )
        if y_true is None:
            at_labels(None, y_pred)
        if note is not None and note.candidates is not None:
            y_pred = y_pred[..., : note.candidates]
        return super().__call__(y_true, y_pred, sample_weight)

    def call(self, y_true: Array, y_pred: Array) -> Array:
        labels, positive = at_labels(y_true, y_pred)
        count = y_pred.shape[-1]
        false = ops.not_equal(ops.arange(count, dtype="int32"), labels)
        return self.of_samples(positive, y_pred, false, count)

    def get_config(self) -> dict[str, object]:
        names = ["negatives", "corrupt", "group_size", "adversarial_temperature"]
        names += ["in_group", "reflexive", "filtered"]
        return super().get_config() | {name: getattr(self, name) for name in names}
