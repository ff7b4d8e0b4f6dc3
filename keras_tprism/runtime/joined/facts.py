"""A relation as ids, with an index for each way in which a rule looks it up."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from keras_tprism.logic.graph import Ints
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.joined.tables import packed


@dataclass(frozen=True, eq=False)
class FactIndex:
    """Facts in the order of the columns `keys`. `numbers` are their places in the relation."""

    keys: tuple[int, ...]
    bounds: Sequence[int]
    columns: list[Array]
    numbers: Array
    _lookup: Array  # Of one key, where each id's facts start. Of several, each fact's packed ids.

    def ranges(self, ids: Mapping[int, Array], size: Array) -> tuple[Array, Array]:
        """For each of `size` bindings, where the facts that agree in `keys` start and end."""
        key = packed([(ids[column], self.bounds[column]) for column in self.keys], size)
        if len(self.keys) > 1:
            return xp.search(self._lookup, key), xp.search(self._lookup, key, "right")
        return xp.take(self._lookup, key), xp.take(self._lookup, key + 1)


class Relation:
    def __init__(self, table: Ints, bounds: Sequence[int]) -> None:
        self._table, self.bounds = table, [max(bound, 1) for bound in bounds]
        self._indexes: dict[tuple, FactIndex] = {}

    def index(
        self,
        columns: Sequence[int],
        constants: Mapping[int, int] | None = None,
        repeats: Sequence[tuple[int, int]] = (),
    ) -> FactIndex:
        """The facts that have the constants, and equal symbols in each pair of `repeats`.

        Its keys are as many of `columns` as fit one integer. The caller compares the others.
        """
        name = (tuple(columns), tuple((constants or {}).items()), tuple(repeats))
        if name not in self._indexes:
            self._indexes[name] = self._index(*name)
        return self._indexes[name]

    def _index(
        self,
        columns: Sequence[int],
        constants: Sequence[tuple[int, int]],
        repeats: Sequence[tuple[int, int]],
    ) -> FactIndex:
        table, kept = self._table, np.ones(len(self._table), bool)
        for column, symbol in constants:
            kept &= table[:, column] == symbol
        for column, other in repeats:
            kept &= table[:, column] == table[:, other]
        numbers = np.flatnonzero(kept)
        keys, key, bound = list[int](), np.zeros(len(numbers), np.int64), 1
        for column in columns:
            if bound * self.bounds[column] < 2**63:
                key = key * self.bounds[column] + table[numbers, column]
                keys, bound = [*keys, column], bound * self.bounds[column]
        order = _stable_order(key, bound)
        numbers, lookup = numbers[order], key[order]
        if len(keys) < 2:
            lookup = np.append(0, np.cumsum(np.bincount(key, minlength=bound)))
        arrays = [xp.constant(np.ascontiguousarray(column)) for column in table[numbers].T]
        return FactIndex(tuple(keys), self.bounds, arrays, *map(xp.constant, (numbers, lookup)))

    def matches(self, ids: Mapping[int, Array], size: Array) -> tuple[Array, Array, FactIndex]:
        """Each pair of a binding of some columns and the place of a fact that agrees with it."""
        index = self.index(list(ids))
        rows, places = xp.spans(*index.ranges(ids, size))
        for column in ids.keys() - set(index.keys):
            equal = xp.nonzero(xp.take(index.columns[column], places) == xp.take(ids[column], rows))
            rows, places = xp.take(rows, equal), xp.take(places, equal)
        return rows, places, index

    def number_of(self, facts: Sequence[Array]) -> Array:
        """For each row of ids, given by column, the number of the fact that it is, or -1."""
        size = xp.length(facts[0])
        rows, places, index = self.matches(dict(enumerate(map(xp.ints, facts))), size)
        return xp.placed(xp.take(index.numbers, places), rows, size)


def _stable_order(keys: Ints, bound: int) -> Ints:
    """Sorting each key together with its position is several times faster than a stable argsort."""
    count = max(len(keys), 1)
    if bound * count >= 2**63:
        return np.argsort(keys, kind="stable")
    return np.sort(keys * count + np.arange(len(keys))) % count
