"""Checks the layer's Keras arguments, and tells its inputs apart."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, cast

import keras
from keras import ops

from keras_tprism.equations.form import input_axis
from keras_tprism.errors import DataError
from keras_tprism.logic.columns import Rows
from keras_tprism.logic.graph import Goal
from keras_tprism.program.compiled import CompiledProgram, Shapes
from keras_tprism.runtime.arrays import Array, Size
from keras_tprism.runtime.keras_internals import get_keras_mask
from keras_tprism.runtime.semirings import SEMIRINGS


def check_program(program: object, source: object, goal: object) -> None:
    if (program is None) == (source is None):
        raise ValueError("Give either a program's path or its text as source=, and not both.")
    for name, given, types, meaning in (
        ("program", program, str | os.PathLike, "a path, or the name of a bundled program"),
        ("source", source, str, "a program's text. A path goes in `program`"),
        ("goal", goal, str, "text, such as 'rel(S,R,O)'. Rows go to `adapt`"),
    ):
        if given is not None and not isinstance(given, types):
            raise ValueError(f"`{name}` must be {meaning}. Received: {type(given).__name__}")


def check_arguments(
    loss: object,
    operators: Mapping[str, object] | None,
    semiring: str,
    hide: str | None,
    facts: Mapping[str, Rows] | None,
) -> None:
    if loss is not None and not isinstance(loss, keras.losses.Loss):
        raise ValueError(
            f"loss must be a loss object, such as tp.losses.SampledSoftmax(). Received: {loss!r}"
        )
    for name, operator in (operators or {}).items():
        if not callable(operator):
            raise ValueError(
                f"operators[{name!r}] must be a function or a Keras layer. Received: {operator!r}"
            )
        if not isinstance(operator, keras.Layer) and _would_learn(operator):
            warnings.warn(
                f"operators[{name!r}] is no Keras layer, so its weights are neither trained nor "
                "saved with this one. Wrap a PyTorch module in keras.layers.TorchModuleWrapper, "
                "with its output_shape, or freeze it.",
                stacklevel=3,
            )
    if semiring not in SEMIRINGS:
        raise ValueError(f"semiring must be one of {list(SEMIRINGS)}. Received: {semiring!r}")
    if hide is not None and hide not in (facts or {}):
        raise ValueError(f"hide must name one of the facts {list(facts or {})}. Received: {hide!r}")


def _would_learn(operator: Any) -> bool:
    """Whether it is a module of PyTorch or TensorFlow with weights that are not frozen."""
    if hasattr(operator, "named_parameters"):
        return any(x.requires_grad for x in operator.parameters())
    return bool(getattr(operator, "trainable_variables", ()))


def split_inputs(
    goal: Goal, weighted: bool, inputs: Array, dense: list[int] | None = None
) -> tuple[Array, dict[int, Array], Array]:
    """The encoded columns, the dense inputs by slot and the rows' weights, or their shapes.

    Args:
        dense: The slots of the dense inputs, if only some are expected.
    """
    several = isinstance(inputs, list | tuple) and not isinstance(inputs[0], int | None)
    parts = list(inputs) if several else [inputs]
    dense = goal.slots("dense") if dense is None else dense
    has_table = bool(goal.columns) or not dense
    names = ["layer.encode(frame)"] * has_table + [goal.variables[slot] for slot in dense]
    names += ["the rows' weights"] * weighted
    if len(parts) != len(names) or isinstance(inputs, dict):
        raise DataError(
            f"The goal {goal.text} takes the inputs [{', '.join(names)}], in this order. "
            f"Received: {'a dict' if isinstance(inputs, dict) else len(parts)}"
        )
    if len(parts) > 1:
        _require_one_batch(names, parts)
    table = cast(Array, parts.pop(0) if has_table else None)
    if goal.columns:
        shape = _shape_of(table)
        if (shape[1:] or (1,)) not in ((len(goal.columns),), (None,)):
            columns = ", ".join(goal.variables[slot] for slot in goal.columns)
            raise DataError(
                f"The goal {goal.text} takes {len(goal.columns)} columns ({columns}). Pass what "
                f"layer.encode(frame) returns{', before the dense inputs' * bool(dense)}. "
                f"Received: an input of shape {shape}"
            )
    return table, dict(zip(dense, parts, strict=False)), parts[-1] if weighted else None


def _shape_of(part: Array) -> tuple:
    """Of an input, or of the shape that stands for one."""
    return tuple(part.shape if hasattr(part, "shape") else part)


def _require_one_batch(names: Sequence[str], parts: Sequence[Array]) -> None:
    """An input of one row would otherwise be repeated to fit the others."""
    shapes = zip(names, map(_shape_of, parts), strict=True)
    rows = {name: shape[0] for name, shape in shapes if shape}
    if len({count for count in rows.values() if isinstance(count, int)}) > 1:
        counts = ", ".join(f"{count} for {name}" for name, count in rows.items())
        raise DataError(f"All inputs need the same number of rows. Received: {counts}")


def split_masks(goal: Goal, dense: Mapping[int, Array], mask: Array) -> dict[int, Array]:
    """By slot, the dense inputs' masks. Keras gives one for each input, and a user may give one
    alone, which is that of the first dense input. A mask of whole rows marks no padding."""
    if not dense:
        return {}
    given = list(mask)[bool(goal.columns) :] if isinstance(mask, list | tuple) else [mask]
    if any(
        own is not None and not (hasattr(own, "shape") and (n < len(dense) or _is_of_rows(own)))
        for n, own in enumerate(given)
    ):
        names = ", ".join(goal.variables[slot] for slot in dense)
        raise DataError(
            "mask= must be an array of the shape (batch, positions), or a list with an array or "
            f"None for each input. The dense inputs here are: {names}."
        )
    # After a nested Sequential, Keras's list is of None, and only the tensors have their masks.
    masks = {slot: get_keras_mask(array) for slot, array in dense.items()}
    masks |= {slot: own for slot, own in zip(dense, given, strict=False) if own is not None}
    masks = {slot: own for slot, own in masks.items() if own is not None and not _is_of_rows(own)}
    for slot, own in masks.items():
        shapes = tuple(own.shape), tuple(dense[slot].shape)
        differ = any(a != b and None not in (a, b) for a, b in zip(*shapes, strict=False))
        if len(shapes[0]) != 2 or differ:
            raise DataError(
                f"The mask of {goal.variables[slot]} must have the shape (batch, positions), as "
                f"the input's first two axes do. Received: {shapes[0]} for an input of {shapes[1]}"
            )
    return {slot: ops.cast(own, "bool") for slot, own in masks.items()}


def _is_of_rows(mask: Array) -> bool:
    """Whether it masks whole rows. Numbers in place of bools are more likely their lengths."""
    return len(mask.shape) < 2 and keras.backend.standardize_dtype(mask.dtype) == "bool"


def fits(program: CompiledProgram, shapes: Shapes) -> bool:
    """Whether dense inputs have the shapes that the program was derived for."""
    for slot, shape in shapes.items():
        axes = [input_axis(program.goal.variables[slot], n) for n in range(len(shape))]
        if len(shape) != len(program.inputs[slot]):
            return False
        for axis, size, first in zip(axes, shape, program.inputs[slot], strict=True):
            needed = program.layout.sizes.get(axis)
            if size != first and needed not in (None, size):
                return False
    return True


def output_shape(program: CompiledProgram, shapes: Mapping[int, Sequence[Size]]) -> tuple:
    """Of one row, given the shapes of the dense inputs with their batch axis."""
    kind, unsized = program.equations.root_kind, program.equations.unsized
    sizes = {axis: shapes[slot][n + 1] for axis, (slot, n) in unsized.items()}
    if kind is None or not kind.axes:
        return program.output_shape
    return tuple(map(sizes.get, kind.axes, program.output_shape))
