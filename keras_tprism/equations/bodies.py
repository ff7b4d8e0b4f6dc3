"""The indices and axes of one clause body: conjunction is einsum, and operators wrap it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from keras_tprism.equations.axes import Axes
from keras_tprism.equations.form import (
    Declarations,
    Factor,
    Kind,
    Tensor,
    axis_of,
    fact_axis,
    ids_axis,
    input_axis,
    kept_axes,
    parameter_axis,
    variable_axis,
)
from keras_tprism.equations.naming import Reference
from keras_tprism.equations.sequences import Shifts
from keras_tprism.logic import terms
from keras_tprism.logic.graph import Atom, Goal, Rule, parameter

_KEYS_OF = "of the keys of"  # Names an axis in messages until some clause gives it an index.


@dataclass(frozen=True)
class Body:
    rule: Rule
    factors: tuple[Factor, ...]
    axes: dict[str, str]
    free: tuple[str, ...]
    result: tuple[str, ...]
    result_axes: tuple[str, ...]
    slots: frozenset[int]


def free_indices(shown: Sequence[str]) -> tuple[str, ...]:
    """The indices that occur once, in order."""
    return tuple(index for index, times in Counter(shown).items() if times == 1)


@dataclass
class BodyReader:
    """Reads rules, and records in `axes` what each says of sizes and symbols."""

    goal: Goal
    declarations: Declarations
    tensors: Mapping[str, Tensor]
    kinds: Sequence[Kind]
    inputs: Mapping[int, tuple[int | None, ...]]  # The dense inputs' shapes, where known.
    hints: Mapping[str, int]  # Sizes that an earlier pass found.
    axes: Axes
    shifts: Shifts

    def read(self, rule: Rule, operands: Sequence[Reference | int]) -> Body:
        """`operands` has a kind's number for each subgoal, and a reference for each name."""
        factors: list[Factor] = []
        index_axes: dict[str, str] = {}
        slots: set[int] = set()
        for atom, offset in zip(rule.atoms, rule.offsets, strict=False):
            operand = operands[offset]
            if isinstance(operand, int):
                factor, own = self._subgoal(rule, atom, offset, operand)
                slots |= self.kinds[operand].slots
            elif operand.kind == "fact":
                factor, own = self._binding(rule, atom, offset, operands), ()
            else:
                factor, own = self._atom(rule, atom, offset, operand)
            indices, shifts = self.shifts.split(factor.indices)
            factor = replace(factor, indices=indices, shifts=shifts)
            if shifts and (factor.kind == "onehot" or len(set(indices)) < len(indices)):
                raise rule.clause.error(
                    f"an index of {atom.text} cannot be shifted here. Give it a clause of its own "
                    "with distinct plain indices, and shift those in subgoal/2."
                )
            for index, axis in zip(factor.indices, own, strict=True):
                self.axes.places.setdefault(axis, (index, rule.clause))
                if atom.indices is not None and index in self.declarations.ranges:
                    size = self.declarations.ranges[index]
                    self.axes.fix(axis, size, f"by the range of {index}", rule.clause)
                self.axes.join(index_axes.setdefault(index, axis), axis, rule.clause)
            for key, key_axis in zip(factor.keys, factor.key_axes, strict=True):
                if key is not None and key_axis is not None:
                    self.axes.share_symbols(key_axis, variable_axis(rule, key.number))
                    slots.add(key.number)
            factors.append(factor)
            if factor.kind == "input":
                slots.add(factor.number)
            if atom.kind == "msw":
                factors.append(Factor("onehot", None, factor.indices, (None,), (None,), offset + 1))
        free = self._free(rule, [index for factor in factors for index in factor.indices])
        result, result_axes = self._operate(rule, free, tuple(index_axes[i] for i in free))
        in_goal = frozenset(slot for slot in slots if slot >= 0)
        return Body(rule, tuple(factors), index_axes, free, result, result_axes, in_goal)

    def _binding(
        self, rule: Rule, atom: Atom, offset: int, operands: Sequence[Reference | int]
    ) -> Factor:
        """A fact, a test or a call. Its keys' axes say whose symbols each argument shares."""
        to = operands[offset]
        assert isinstance(to, Reference)
        if atom.kind == "fact":
            columns = tuple(fact_axis(str(to.source), n) for n in range(len(to.keys)))
            return Factor("fact", to.source, (), to.keys, columns, offset)
        if atom.kind == "test":
            axis = variable_axis(rule, next(key.number for key in to.keys if key))
            return Factor("test", to.source, (), to.keys, (axis, axis), offset)
        callee = operands[offset + 1]
        assert isinstance(callee, int)
        predicate = self.kinds[callee].predicate
        passed = tuple(
            parameter_axis(predicate, parameter(n)) if key else None
            for n, key in enumerate(to.keys)
        )
        return Factor("call", None, (), to.keys, passed, offset)

    def _subgoal(
        self, rule: Rule, atom: Atom, offset: int, number: int
    ) -> tuple[Factor, tuple[str, ...]]:
        kind = self.kinds[number]
        if atom.use not in ("factor", "attention"):
            if atom.use == "top" and kind.indices and not self.axes.guessing:
                raise rule.clause.error(
                    f"in {atom.text}, the goal must be a scalar, but it has the free indices "
                    f"[{','.join(kind.indices)}]. Sum over them in a clause of its own."
                )
            return Factor("subgoal", number, (), (), (), offset, atom.use), ()
        indices, own = kind.indices if atom.indices is None else atom.indices, kind.axes
        if len(indices) != len(own):
            if not self.axes.guessing:
                raise rule.clause.error(
                    f"shape mismatch: {atom.text} has the free indices [{','.join(kind.indices)}], "
                    f"but subgoal/2 gives it [{','.join(indices)}]. Give one name for each."
                )
            own = tuple(f"$guess{rule.clause.order}.{offset}#{n}" for n in range(len(indices)))
        return Factor("subgoal", number, indices, (), (), offset, atom.use), own

    def _atom(
        self, rule: Rule, atom: Atom, offset: int, to: Reference
    ) -> tuple[Factor, tuple[str, ...]]:
        indices = (f"$outcome{offset}",) if atom.kind == "msw" else atom.indices or ()
        if atom.kind == "scalar":
            return Factor("scalar", None, (), (), (), offset), ()
        key_axes: tuple[str, ...] = ()
        own: tuple[str, ...]
        given: tuple[int | None, ...] | None = None
        if to.kind == "onehot":
            # One axis for each size, since a clause may be used at several.
            size = to.shape or self.declarations.ranges.get(indices[0]) or ""
            key_axes = own = (f"$onehot{rule.clause.order}.{offset}({size})#{indices[0]}",)
        elif to.kind == "input":
            assert isinstance(to.source, int)
            variable = self.goal.variables[to.source]
            own = tuple(input_axis(variable, n) for n in range(len(indices)))
            given, origin = self.inputs.get(to.source), f"in the input {variable}"
            if to.view == "ids":
                own = (*own[:-1], ids_axis(variable))
            if given == (1,) and len(indices) == (to.view == "ids"):
                given = ()
            if given is not None and to.view != "values":
                given = (*given, None) if to.view == "ids" else given[: len(indices)]
        else:
            tensor = self.tensors[str(to.source)]
            key_axes, own = tensor.axes[: len(to.keys)], tensor.axes[len(to.keys) :]
            if tensor.constant:
                given = self.declarations.constants[tensor.name].shape
                origin = f"in tensors[{tensor.name!r}]"
        places = self.axes.places
        for index, axis in zip(indices, own, strict=True):
            if axis not in places or places[axis][0].startswith(_KEYS_OF):
                places[axis] = index, rule.clause
        for axis in key_axes:
            places.setdefault(axis, (f"{_KEYS_OF} {to.source}", rule.clause))
        if given is not None:
            self._fix(rule, atom, key_axes + own, given, origin)
        if to.shape is not None:
            self._fix(rule, atom, own, to.shape, f"in the declaration of {atom.text}")
        kind: Literal["onehot", "input", "tensor"]
        kind = "onehot" if to.kind == "onehot" else "input" if to.kind == "input" else "tensor"
        return Factor(kind, to.source, indices, to.keys, key_axes, offset, view=to.view), own

    def _fix(
        self, rule: Rule, atom: Atom, axes: Sequence[str], shape: Sequence[int | None], origin: str
    ) -> None:
        if len(axes) != len(shape):
            raise rule.clause.error(
                f"shape mismatch: {atom.text} needs {len(axes)} axes here, but has the shape "
                f"{list(shape)} {origin}. Give one index for each axis."
            )
        for axis, size in zip(axes, shape, strict=True):
            if size:  # An axis without entries is one of any size.
                self.axes.fix(axis, size, origin, rule.clause)

    @staticmethod
    def _free(rule: Rule, shown: list[str]) -> tuple[str, ...]:
        if rule.free is None:
            return free_indices(shown)
        if len(set(rule.free)) != len(rule.free) or not set(rule.free) <= set(shown):
            present = ",".join(i for i in dict.fromkeys(shown) if not i.startswith("$"))
            raise rule.clause.error(
                f"free([{','.join(rule.free)}]) must list indices of the body, each once. The body "
                f"has [{present}]."
            )
        return rule.free

    def _operate(
        self, rule: Rule, indices: tuple[str, ...], axes: tuple[str, ...]
    ) -> tuple[tuple[str, ...], tuple[str, ...]]:
        for position, operator in reversed(list(enumerate(rule.operators))):
            sizes = tuple(self.axes.size(axis) or self.hints.get(axis) for axis in axes)
            try:
                change = self.declarations.operator_shape(operator, sizes)
            except ValueError as error:
                raise rule.clause.error(str(error)) from error
            if isinstance(change, int):
                indices, axes = indices[: len(indices) - change], axes[: len(axes) - change]
                continue
            name = terms.show(operator)
            if change is None:
                self.axes.guessing = True
                axes = tuple(f"$guess{rule.clause.order}:{position}#{i}" for i in indices)
                continue
            extra = tuple(f"{name}{n + 1}" for n in range(len(indices), len(change)))
            indices = (indices + extra)[: len(change)]
            kept = {n: axes[n] for n in kept_axes(sizes, change) if self.axes.of_input(axes[n])}
            axes = tuple(
                kept.get(n) or axis_of(f"${name}{list(sizes)}", n) for n in range(len(change))
            )
            for n in (n for n in range(len(change)) if n not in kept):
                self.axes.places.setdefault(axes[n], (indices[n], rule.clause))
                self.axes.fix(axes[n], change[n], f"in the result of {name}", rule.clause)
        return indices, axes
