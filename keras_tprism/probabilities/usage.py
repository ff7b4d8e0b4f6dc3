"""How often the proofs of a goal use each entry of a predicate, position by position.

That is the gradient of `log q(G)` with respect to ones by which the entries are multiplied. In the
log semiring it gives marginals. In that of the best proof it is 1 along that proof, and else 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from keras import ops

from keras_tprism.equations.derive import output_order
from keras_tprism.equations.form import Kind
from keras_tprism.errors import DataError
from keras_tprism.probabilities.counted import Counted
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.batch import Batch
from keras_tprism.runtime.batched.evaluator import Batched, BatchedEvaluation
from keras_tprism.runtime.evaluator import Evaluation
from keras_tprism.runtime.executable import Executable
from keras_tprism.runtime.operands import INSTANCE, ROW, BySlot, Operand
from keras_tprism.runtime.padding import Packing
from keras_tprism.runtime.semirings import Real


def position_first(kind: Kind) -> Kind | None:
    """The kind with the index of its sequence in front, if it has one."""
    position = next((index for index in kind.indices if index in kind.along), None)
    axes = dict(zip(kind.indices, kind.axes, strict=True))
    indices = tuple(sorted(kind.indices, key=lambda index: index != position))
    moved = replace(kind, indices=indices, axes=tuple(axes[index] for index in indices))
    return moved if position else None


def usage(
    executable: Executable,
    counted: Counted,
    ring: Real,
    table: Array,
    inputs: BySlot,
    masks: BySlot,
) -> Array:
    """By row, position and the predicate's other indices. `ring` is used by nothing else."""
    goal, roots = executable.program.goal, counted.roots
    ids = executable.encoded_rows.checked(table)[0] if goal.columns else {}
    for slot in set(goal.summed).intersection(goal.slots("lookup")):
        error = DataError(f"The states of a row are told only if it gives {goal.variables[slot]}.")
        xp.require(ops.all(ids[slot] >= 0), error)
    rows = ops.shape(next(iter(inputs.values()), table))[0]
    for slot in goal.slots("structural")[:1]:
        roots, ids[slot] = roots[ops.convert_to_numpy(ids[slot])], ops.arange(rows)
    if (roots < 0).any():
        raise _impossible(int(np.argmin(roots)))
    equations = counted.equations(roots, {slot: tuple(x.shape[1:]) for slot, x in inputs.items()})
    packing = Packing(replace(executable.batch(rows, ids, inputs, equations), ranged=True), masks)
    batch, kinds = packing.batch, counted.kinds(equations)
    first = counted.first_kind(equations)
    if (sequence := position_first(first)) is None:
        return _by_goal(batch, kinds, ring)
    evaluation = executable.start(batch)

    def marks(ones: Array, k: int) -> Operand:
        mark = _in_own_order(Operand(ones, (ROW, *sequence.indices)), first, kinds[k])
        if isinstance(evaluation, BatchedEvaluation):
            return Operand(xp.take(mark.array, evaluation.schedule.located(k)[1]), mark.labels)
        return mark

    lengths = batch.lengths.get(sequence.along[sequence.indices[0]], batch.shape(sequence.axes)[0])
    ones = ops.ones([rows, *batch.shape(sequence.axes)], batch.dtype)
    counts = _gradient(evaluation, ring, ones, {k: partial(marks, k=k) for k in kinds}, lengths)
    return packing.restored(counts, sequence)


def _by_goal(batch: Batch, kinds: dict[int, Kind], ring: Real) -> Array:
    """A row's positions are its goals of the predicate, from the highest down. Several share
    one, as the ways to fill an empty place do, only if each proof has a goal at every position."""
    equations, first = batch.equations, next(iter(kinds.values()))
    evaluation = Batched(equations).start(batch)
    found = [[np.asarray(x) for x in evaluation.schedule.located(k)] for k in kinds]
    nodes, rows = map(np.concatenate, zip(*found, strict=True))
    levels = equations.structure.levels[equations.structure.components[nodes]]
    steps, numbers = np.unique(np.stack([rows, -levels], axis=1), axis=0, return_inverse=True)
    positions = numbers.ravel() - np.searchsorted(steps[:, 0], rows)
    width, shape = int(positions.max()) + 1, batch.shape(first.axes)
    places = np.split(rows * width + positions, np.cumsum([len(x) for x, _ in found]))

    def marks(ones: Array, k: int, places: Array) -> Operand:
        taken = xp.take(ops.reshape(ones, [-1, *shape]), places)
        return _in_own_order(Operand(taken, (INSTANCE, *first.indices)), first, kinds[k])

    ones = ops.ones([batch.rows, width, *shape], batch.dtype)
    marking = {k: partial(marks, k=k, places=x) for k, x in zip(kinds, places, strict=False)}
    counts = _gradient(evaluation, ring, ones, marking, 1)
    uses = ops.convert_to_numpy(counts).reshape(batch.rows, width, -1).sum(-1)
    tied = np.isin(rows, steps[np.bincount(numbers.ravel()) > 1, 0])
    in_turn = (uses[rows[tied], positions[tied]] > 0.99).all()
    if not first.indices or not in_turn or uses.max() > 1.01:
        raise DataError(
            f"The goals of {first.predicate} are no positions. They must follow one another in a "
            "proof, and carry the state as an index. Name another predicate in of=. If the state "
            "is an argument, layer.explain gives a goal's best proof."
        )
    return counts


def _in_own_order(mark: Operand, first: Kind, kind: Kind) -> Operand:
    """A mark for the indices of `first`, for those of another kind of its predicate."""
    mark = mark.renamed(first.indices, [kind.indices[n] for n in output_order(first, kind)])
    labels = (mark.labels[0], *kind.indices)
    return Operand(mark.arranged(labels), labels)


def _gradient(
    evaluation: Evaluation,
    ring: Real,
    ones: Array,
    marking: Mapping[int, Callable[[Array], Operand]],
    lengths: Array,
) -> Array:
    """Under XLA, which cannot raise an error, a row of probability zero gives NaN."""

    def logarithms(given: list[Array]) -> list[Array]:
        evaluation.marks.update({(k, ring): mark(given[0]) for k, mark in marking.items()})
        values = evaluation.output(ring)
        return [ops.where(ops.isfinite(values), values + given[1], ops.zeros_like(values))]

    each = ops.ones([evaluation.batch.rows], ones.dtype)
    counts, possible = xp.pull_back(logarithms, [ones, each], [each])
    fine = ops.logical_or(possible > 0, ops.equal(lengths, 0))
    xp.require_each(fine, lambda row, _: _impossible(row), each)
    fine = ops.reshape(fine, (-1, *[1] * (len(ones.shape) - 1)))
    return ops.stop_gradient(ops.where(fine, counts, ops.full_like(counts, math.nan)))


def _impossible(row: int) -> DataError:
    return DataError(
        f"Row {row} has the probability zero, or no finite one, so it has no states to tell.", row
    )
