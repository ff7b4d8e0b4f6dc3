"""Finds constants that meet along an axis, and have its labels in different orders."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from keras_tprism.equations.axes import Axes
from keras_tprism.equations.form import Declarations, Tensor
from keras_tprism.errors import ProgramError
from keras_tprism.logic.graph import Ints
from keras_tprism.logic.vocabulary import Vocabulary

ByAxis: TypeAlias = Mapping[str, Vocabulary]


class Disordered(ProgramError):
    """The first or last `axis` of a `constant` has the symbols that it meets at these `places`."""

    def __init__(self, constant: str, axis: int, places: Ints) -> None:
        super().__init__(_complaint(constant))
        self.constant, self.axis, self.places = constant, axis, places

    def mended(self, given: Declarations) -> Declarations:
        """With the constant and its labels in that order."""
        name, array, places = self.constant, given.constants[self.constant], self.places
        declared, labels = dict(given.declared), dict(given.labels)
        if self.axis == 0:
            rows = declared[name].names(len(places))
            declared[name] = Vocabulary([rows[n] for n in places], closed=True)
        if name in labels and self.axis == array.ndim - 1:
            labels[name] = [labels[name][n] for n in places]
        constants = {**given.constants, name: array[:, places] if self.axis else array[places]}
        return replace(given, constants=constants, declared=declared, labels=labels)


class LabelOrder:
    """The labels that can be put in another order, and the orders that must stay.

    Args:
        given: The symbols of `vocabularies=` and of the constants' rows.
        earlier: Those of an earlier layout.

    Attributes:
        columns: The labels of the constants' columns.
    """

    def __init__(
        self, tensors: Iterable[Tensor], declarations: Declarations, given: ByAxis, earlier: ByAxis
    ) -> None:
        self._constants, labels = [x for x in tensors if x.constant], declarations.labels
        frames = (x for x in self._constants if x.name in labels and len(x.axes) == 2)
        self.columns = {x.axes[1]: Vocabulary(labels[x.name], closed=True) for x in frames}
        rows = {axis for x in self._constants for axis in x.axes[:1]}
        self._movable = {axis: x for axis, x in given.items() if axis in rows} | self.columns
        known = {**given, **earlier}.items()
        self._fixed = {axis: x for axis, x in known if x.symbols and axis not in self._movable}

    def require_one(self, space: Collection[str], axes: Axes) -> None:
        """Of axes that share their symbols. An array or a dense input has the order of the others,
        so beside one, labels may move only toward an order that is fixed."""
        constants = [x for x in self._constants if not set(x.axes).isdisjoint(space)]
        if not constants:
            return
        fixed = list(dict.fromkeys(x for axis, x in self._fixed.items() if axis in space))
        movable = {axis: x for axis, x in self._movable.items() if axis in space}
        rest = set(space).difference(self._fixed, movable)
        unnamed = {x for x in rest if axes.of_input(x) or any(x in c.axes for c in constants)}
        orders = [*fixed, *movable.values()]
        for tensor in constants:
            for n, axis in enumerate(tensor.axes):
                if axis in movable and (places := _moves(orders[0], movable[axis])) is not None:
                    if (unnamed and not fixed) or not unnamed.isdisjoint(tensor.axes):
                        raise ProgramError(_complaint(tensor.name))
                    raise Disordered(tensor.name, n, places)
        if any(_moves(fixed[0], other) is not None for other in fixed[1:]):
            raise ProgramError(_complaint(constants[-1].name))


def _moves(wanted: Vocabulary, own: Vocabulary) -> Ints | None:
    places = None if wanted.symbols == own.symbols else wanted.places_in(own)
    return places if places is not None and (np.diff(places) < 0).any() else None


def _complaint(constant: str) -> str:
    return (
        f"The labels of {constant} are in another order than those that they meet. Give all one "
        "order, as with frame.loc[rows, columns]."
    )
