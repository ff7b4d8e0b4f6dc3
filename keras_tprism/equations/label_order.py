"""Finds constants that meet along an axis, and have its labels in different orders."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from keras_tprism.equations.form import Declarations, Tensor
from keras_tprism.errors import ProgramError
from keras_tprism.logic.graph import Ints
from keras_tprism.logic.vocabulary import Vocabulary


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


def require_one_order(
    constants: Sequence[Tensor],
    fixed: Sequence[Vocabulary],
    labelled: Mapping[str, Vocabulary],
    unnamed: Collection[str],
) -> None:
    """Of axes that share their symbols.

    Args:
        fixed: The orders that `vocabularies=` or an earlier layout give them.
        labelled: By axis, the constants' own labels, which can be put in another order.
        unnamed: The axes of arrays and dense inputs, whose order is that of the others.
    """
    orders = [*fixed, *labelled.values()]
    for tensor in constants:
        for n, axis in enumerate(tensor.axes):
            places = _moves(orders[0], labelled[axis]) if axis in labelled else None
            if places is None:
                continue
            if (unnamed and not fixed) or not set(tensor.axes).isdisjoint(unnamed):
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
