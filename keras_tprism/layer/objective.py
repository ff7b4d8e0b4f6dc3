"""The loss that a layer applies itself: it draws the corrupted goals and scores only those."""

from __future__ import annotations

from collections import Counter

import keras
import numpy as np
from keras import ops

from keras_tprism.errors import ProgramError
from keras_tprism.losses import NegativeLogLikelihood, SamplingLoss
from keras_tprism.losses.sampling_loss import Samples
from keras_tprism.program.compiled import CompiledProgram
from keras_tprism.runtime.arrays import Array, Size
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.batch import Batch, Opening
from keras_tprism.runtime.evaluator import Evaluation
from keras_tprism.runtime.joined import JoinedEvaluation
from keras_tprism.runtime.keras_internals import unscale_loss_for_distribution
from keras_tprism.runtime.operands import (
    CANDIDATE,
    GROUP,
    BySlot,
    Operand,
    in_rows,
    size_of,
)
from keras_tprism.runtime.semirings import Real

_VALIDATION_SEED = 1


class Objective:
    def __init__(self, loss: keras.losses.Loss, program: CompiledProgram) -> None:
        goal = program.goal
        self.loss, self._goal, self._slots = loss, goal, Counter[int]()
        if isinstance(loss, SamplingLoss):
            self._slots.update(self._corrupted(loss, program))
        elif not goal.slots("label") and not isinstance(loss, NegativeLogLikelihood):
            raise ProgramError(
                f"the loss {loss.name} needs labels, and {goal.text} has no unused argument to "
                "hold them. Give it to compile, and the labels to fit."
            )

    @property
    def opened(self) -> list[int]:
        """The lookups that it corrupts."""
        return [slot for slot in self._slots if self._goal.roles[slot] == "lookup"]

    def sampled(self, program: CompiledProgram) -> dict[int, int]:
        """How many ids each lookup has of which it draws only a sample, in the order of drawing."""
        counts = {slot: program.vocabulary(slot)[1] or 0 for slot in self.opened}
        return {slot: n for slot, n in counts.items() if sample_size(self.loss, n) < n}

    def _corrupted(self, loss: SamplingLoss, program: CompiledProgram) -> list[int]:
        goal, inverse = self._goal, program.declarations.inverse
        names = [goal.variables[slot] for slot in goal.columns]
        if loss.filtered and program.declarations.hide is None:
            raise ProgramError("a loss with filtered=True needs hide=, which names the true goals.")
        if not names or not set(loss.corrupt) <= set(names):
            raise ProgramError(
                f"corrupt= must name columns of the goal {goal.text}: {', '.join(names)}. "
                f"Received: {loss.corrupt}"
            )
        slots = [goal.variables.index(name) for name in loss.corrupt]
        slots = slots or [goal.columns[2 if inverse else -1]]
        for slot in slots:
            if goal.roles[slot] == "structural":
                raise ProgramError(
                    f"{goal.variables[slot]} cannot be sampled, because the program inspects it. "
                    "Corrupt an argument that is only a key of tensors or facts, or train on "
                    "labelled goals."
                    + (
                        f"\nThe facts are not joined: {program.fallback}"
                        if program.fallback
                        else ""
                    )
                )
        # With inverse relations, a subject is the object of the inverted row.
        return [goal.columns[2] if inverse and slot == goal.columns[0] else slot for slot in slots]

    def __call__(
        self,
        compiled: CompiledProgram,
        evaluation: Evaluation,
        ring: Real,
        output: Array,
        weights: Array,
        samples: BySlot,
    ) -> Array:
        """The batch's loss. `output` is the layer's, and `weights` are by row, or None. It draws
        what is not among the `samples`."""
        labels = self._goal.slots("label")
        if not isinstance(self.loss, SamplingLoss):
            return self._whole(
                evaluation.batch.ids[labels[-1]] if labels else None, output, weights
            )
        losses = []
        for slot in self._slots:
            if slot in labels:
                losses.append(self._whole(evaluation.batch.ids[slot], output, weights))
                continue
            each = self._sampled(self.loss, compiled, evaluation, ring, slot, output, samples)
            each = each if weights is None else each * ops.cast(weights, each.dtype)
            summed = self.loss.reduction == "sum"
            losses.append(
                unscale_loss_for_distribution(ops.sum(each)) if summed else ops.mean(each)
            )
        shares = [count / self._slots.total() for count in self._slots.values()]
        parts = [x if share == 1 else x * share for x, share in zip(losses, shares, strict=True)]
        return sum(parts[1:], parts[0])

    def _whole(self, labels: Array, output: Array, weights: Array) -> Array:
        # Keras divides a layer's loss by the number of replicas, and the loss object has already.
        return unscale_loss_for_distribution(self.loss(labels, output, weights))

    def _sampled(
        self,
        loss: SamplingLoss,
        compiled: CompiledProgram,
        evaluation: Evaluation,
        ring: Real,
        slot: int,
        output: Array,
        samples: BySlot,
    ) -> Array:
        batch, count = evaluation.batch, compiled.vocabulary(slot)[1]
        if tuple(output.shape[1:]) != (1,) or count is None:
            raise ProgramError(
                f"a sampling loss needs one score a goal, but {self._goal.text} has the shape "
                f"{tuple(output.shape[1:])}. Sum over its free indices."
            )
        shares: Array = 1.0
        subject, drawn_uniformly = None, sample_size(loss, count)
        if drawn_uniformly == count:
            drawn = Operand(ops.arange(count, dtype="int32"), (CANDIDATE,))
            by_row: Array = drawn.array
        else:
            # Outside training the sample is fixed, so that a validation loss can be compared.
            seed = batch.seed if batch.training else _VALIDATION_SEED + slot
            sample = samples[slot] if slot in samples else draw(loss, batch.rows, count, seed)
            if loss.in_group:
                sample, shares = _with_answers(loss, batch, slot, sample, count)
            subject = _subject(compiled, slot) if loss.reflexive else None
            drawn = _by_group(sample)
            by_row = in_rows(drawn, loss.group_size, batch.rows).array
        opening = Opening(slot, drawn, loss.group_size, whole=drawn_uniformly == count)
        scores = evaluation.output(ring, opening)
        scores = ops.cast(ops.reshape(scores, (-1, drawn.size(CANDIDATE))), loss.dtype)
        answers = ops.expand_dims(batch.ids[slot], 1)
        false = ops.not_equal(by_row, answers)
        if loss.filtered:
            assert isinstance(evaluation, JoinedEvaluation)  # hide= needs joined facts.
            known = evaluation.among_facts(str(compiled.declarations.hide), opening)
            false = ops.logical_and(false, ops.logical_not(known))
        parts = [Samples(scores, false, shares)]
        if subject is not None:  # It is counted for certain, and so not again in the sample.
            own = ops.expand_dims(batch.ids[subject], 1)
            loop = Opening(slot, Operand(own, (GROUP, CANDIDATE)), column=subject)
            looped = ops.cast(ops.reshape(evaluation.output(ring, loop), (-1, 1)), loss.dtype)
            share = loss.reflexive * drawn_uniformly / count
            parts = [
                Samples(scores, ops.logical_and(false, ops.not_equal(by_row, own)), shares),
                Samples(looped, ops.not_equal(own, answers), share),
            ]
        return loss.of_parts(ops.cast(output, loss.dtype), parts, count)


def sample_size(loss: SamplingLoss, count: int) -> int:
    """How many of `count` ids a group is scored against. If that is all, nothing is drawn."""
    return min(loss.negatives or count, count)


def filled_groups(rows: Size, size: int) -> Array:
    """A batch's row numbers by group. The last group is filled with the last row, so that it
    touches no other row of a table."""
    lib = np if isinstance(rows, int) else ops
    places = lib.arange((rows + size - 1) // size * size, dtype="int32")
    return lib.reshape(lib.minimum(places, rows - 1), (-1, size))


def draw(
    loss: SamplingLoss, rows: Size, count: int, seed: keras.random.SeedGenerator | int | None
) -> Array:
    """For each group of a batch, a sample of the ids below `count`."""
    groups = (rows + loss.group_size - 1) // loss.group_size
    return keras.random.randint((groups, loss.negatives), 0, count, seed=seed)


def _by_group(samples: Array) -> Operand:
    """One group needs no axis. With one, XLA would transpose the scores' gradient."""
    if samples.shape[0] == 1:
        return Operand(samples[0], (CANDIDATE,))
    return Operand(samples, (GROUP, CANDIDATE))


def _subject(compiled: CompiledProgram, slot: int) -> int | None:
    """The first other lookup whose ids name the same symbols as those of `slot`."""
    symbols = compiled.vocabulary(slot)[0]
    others = (x for x in compiled.goal.slots("lookup") if x != slot)
    return next((x for x in others if compiled.vocabulary(x)[0] is symbols), None)


def _with_answers(
    loss: SamplingLoss, batch: Batch, slot: int, sample: Array, count: int
) -> tuple[Array, Array]:
    """Each group's sample followed by its goals' true answers, and by row how much each counts."""
    own = xp.take(batch.ids[slot], filled_groups(batch.rows, loss.group_size))
    ids, drawn = ops.concatenate([ops.cast(sample, own.dtype), own], axis=1), sample.shape[1]
    copies = ops.cast(_copies_among_last(ids, loss.group_size), loss.dtype)
    # An answer is counted for certain, so the sample stands only for the other candidates.
    others = ops.cast(ops.equal(copies[:, :drawn], 0), loss.dtype)
    answers = loss.in_group * drawn / count / copies[:, drawn:]
    shares = _by_group(ops.concatenate([others, answers], axis=1))
    return ids, in_rows(shares, loss.group_size, batch.rows).array


def _copies_among_last(ids: Array, last: int) -> Array:
    """How often each id is among the `last` of its row. Sorting spares comparing each pair."""
    rows, width = size_of(ids, 0), ids.shape[1]
    columns = ops.cast(ops.argsort(ids, axis=1), "int32")
    order = ops.reshape(columns + ops.arange(rows, dtype="int32")[:, None] * width, [-1])
    ordered = ops.reshape(xp.take(ops.reshape(ids, [-1]), order), (-1, width))
    before = ops.concatenate([ordered[:, :1] - 1, ordered[:, :-1]], axis=1)
    runs = ops.cumsum(ops.reshape(ops.cast(ordered != before, "int32"), [-1])) - 1
    counted = ops.reshape(ops.cast(columns >= width - last, "float32"), [-1])
    copies = xp.take(xp.segment_sum(counted, runs, rows * width), runs)
    return ops.reshape(xp.segment_sum(copies, order, rows * width), (-1, width))
