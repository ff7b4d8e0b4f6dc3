"""Sets of bindings. A table remembers where its rows came from, which saves most look-ups."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import joining, xp

MOST_ROWS = 2**31


@dataclass(frozen=True, eq=False)
class Column:
    """The identity of a column of ids below `bound`. Tables that share it agree on its ids."""

    bound: int


class Table:
    """Rows that differ in the columns `key`.

    Args:
        size: The number of rows, when the step runs.
        estimate: A guess at that, for planning.
        own: The ids of the columns that it does not inherit.
        links: For other tables, the row in each that a row of this one extends.
    """

    def __init__(
        self,
        size: Array,
        estimate: float,
        key: Iterable[Column],
        own: Mapping[Column, Array],
        links: Mapping[Table, Array],
    ) -> None:
        self.size, self.estimate, self.key = size, max(estimate, 1.0), frozenset(key)
        self._ids, self._links, self._rows = dict(own), list(links), dict(links)
        self._projections: list[Table] = []

    def ancestors(self) -> dict[Table, Table]:
        """This table and all that it links to, nearest first, each with the first link there."""
        found, queue = {self: self}, [self]
        for table in queue:
            for linked in table._links:
                if linked not in found:
                    found[linked] = linked if table is self else found[table]
                    queue.append(linked)
        return found

    def columns(self) -> set[Column]:
        return {column for table in self.ancestors() for column in table._ids}

    def rows_in(self, ancestor: Table) -> Array:
        if ancestor is self:
            return xp.arange(self.size)
        if ancestor not in self._rows:
            first = self.ancestors()[ancestor]
            self._rows[ancestor] = xp.take(first.rows_in(ancestor), self._rows[first])
        return self._rows[ancestor]

    def spread(self, array: Array, ancestor: Table) -> Array:
        """What is given for each row of an ancestor, for each row of this table."""
        return array if ancestor is self else joining.repeated(array, self.rows_in(ancestor))

    def ids(self, column: Column) -> Array:
        if column not in self._ids:
            holder = next(table for table in self.ancestors() if column in table._ids)
            self._ids[column] = self.spread(holder._ids[column], holder)
        return self._ids[column]

    def subset(self, rows: Array, estimate: float | None = None) -> Table:
        return Table(xp.length(rows), estimate or self.estimate, self.key, {}, {self: rows})

    def extended(self, rows: Array, new: Mapping[Column, Array], fan_out: float) -> Table:
        """Each of `rows`, with values of new columns that tell its repeats apart."""
        key = self.key.union(new)
        return Table(xp.length(rows), self.estimate * fan_out, key, new, {self: rows})

    def projected(self, columns: Collection[Column], homes: Collection[Table] = ()) -> Table:
        """An ancestor with one row for each value of some columns and of the keys of `homes`.

        It is made if there is none. An older one may have rows that this table does not extend.
        """
        if (found := self._smallest_with(columns, homes)) is not None:
            return found
        key = frozenset(columns).union(*(home.key for home in homes))
        settled = [table for table in self.ancestors() if table.key <= key]
        base = max(settled, key=lambda table: len(table.key), default=None)
        rest = key - base.columns() if base else key
        parts = [(self.rows_in(base), MOST_ROWS)] if base else []
        parts += [(self.ids(column), column.bound) for column in rest]
        first, places = joining.grouped(packed(parts, self.size))
        own = {column: xp.take(self.ids(column), first) for column in rest}
        links = {table: xp.take(self.rows_in(table), first) for table in settled}
        table = Table(xp.length(first), self.estimate_of(key), key, own, links)
        self._links.append(table)
        self._projections.append(table)
        self._rows[table] = places
        return table

    def projects_onto(self, table: Table) -> bool:
        """Whether each row of `table` is known to be extended by one of this table."""
        return table is self or table in self._projections

    def _smallest_with(self, columns: Collection[Column], homes: Collection[Table]) -> Table | None:
        settled = set(columns).union(*(home.columns() for home in homes))
        fitting = (
            table
            for table in self.ancestors()
            if table.key <= settled
            and table.columns().issuperset(columns)
            and table.ancestors().keys() >= set(homes)
        )
        return min(fitting, key=lambda table: table.estimate, default=None)

    def estimate_of(self, columns: Collection[Column]) -> float:
        """A guess at the number of distinct values of some columns."""

        def combinations(some: Iterable[Column]) -> float:
            return math.prod(float(column.bound) for column in some)

        wanted = set(columns)
        guesses = (x.estimate * combinations(wanted - x.columns()) for x in self.ancestors())
        return min(combinations(wanted), *guesses)


def packed(parts: Sequence[tuple[Array, int]], size: Array) -> Array:
    """One integer for each row, equal where all the ids are. `parts` pairs ids with their bound."""
    if not parts:
        return xp.arange(size) * 0
    key, bound = parts[0]
    for ids, count in parts[1:]:
        if bound * count >= 2**63:
            key, bound = xp.unique(key)[1], MOST_ROWS
        key, bound = key * count + ids, bound * count
    return key


class Union:
    """The distinct rows of several tables, each given as its size and its ids by column.

    Attributes:
        size: Their number. They are in order of appearance.
        places: By table, where each of its rows is among them.
    """

    def __init__(
        self, tables: Sequence[Table], ids: Sequence[Sequence[Array]], bounds: Sequence[int]
    ) -> None:
        sizes = [table.size for table in tables]
        self._columns = [xp.concat(column) for column in zip(*ids, strict=True)]
        parts = list(zip(self._columns, bounds, strict=True))
        self._first, places = joining.grouped(packed(parts, sum(sizes[1:], sizes[0])))
        self.size, self.places = xp.length(self._first), xp.split(places, sizes)

    def columns(self) -> list[Array]:
        return [xp.take(column, self._first) for column in self._columns]


def pairs(left: Array, right: Array, count: Array) -> tuple[Array, Array, Array]:
    """For each left row, the range of right rows with the same place; and their order."""
    order = xp.argsort(right)
    starts = xp.search(xp.take(right, order), xp.arange(count + 1))
    return xp.take(starts, left), xp.take(starts, left + 1), order
