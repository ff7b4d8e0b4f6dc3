"""Sets of bindings. A table remembers where its rows came from, which saves most look-ups."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.operands import Array

Lazy = Callable[[], Array]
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
        own: Mapping[Column, Lazy],
        links: Mapping[Table, Lazy],
    ) -> None:
        self.size, self.estimate, self.key = size, max(estimate, 1.0), frozenset(key)
        self._own: dict[Column, Lazy] = {column: cache(ids) for column, ids in own.items()}
        self._links: dict[Table, Lazy] = {table: cache(rows) for table, rows in links.items()}
        self._rows: dict[Table, Array] = {}
        self._routes: dict[Table, Table] = {}

    @classmethod
    def of(
        cls, size: Array, estimate: float, key: Iterable[Column], ids: Mapping[Column, Array]
    ) -> Table:
        return cls(size, estimate, key, {c: given(array) for c, array in ids.items()}, {})

    def ancestors(self) -> dict[Table, Table]:
        """This table and all that it links to, nearest first, each with the first link there."""
        found, queue = {self: self}, [self]
        for table in queue:
            for linked in table._links:
                if linked not in found:
                    # A route stays as it was found, since a later projection is defined by it.
                    first = linked if table is self else found[table]
                    found[linked] = self._routes.setdefault(linked, first)
                    queue.append(linked)
        return found

    def columns(self) -> set[Column]:
        return {column for table in self.ancestors() for column in table._own}

    def rows_in(self, ancestor: Table) -> Array:
        if ancestor is self:
            return xp.arange(self.size)
        if ancestor not in self._rows:
            first = self.ancestors()[ancestor]
            rows = self._links[first]()
            self._rows[ancestor] = (
                rows if first is ancestor else xp.take(first.rows_in(ancestor), rows)
            )
        return self._rows[ancestor]

    def spread(self, array: Array, ancestor: Table) -> Array:
        """What is given for each row of an ancestor, for each row of this table."""
        return array if ancestor is self else xp.take(array, self.rows_in(ancestor))

    def ids(self, column: Column) -> Array:
        if column not in self._own:
            self.ancestors()  # The earliest comes first, as a projection's ids are read from here.
            holder = next(table for table in self._routes if column in table._own)
            self._own[column] = given(self.spread(holder.ids(column), holder))
        return self._own[column]()

    def subset(self, rows: Array, estimate: float | None = None) -> Table:
        return Table(xp.length(rows), estimate or self.estimate, self.key, {}, {self: given(rows)})

    def extended(self, rows: Array, new: Mapping[Column, Lazy], fan_out: float) -> Table:
        """Each of `rows`, with values of new columns that tell its repeats apart."""
        key = self.key.union(new)
        return Table(xp.length(rows), self.estimate * fan_out, key, new, {self: given(rows)})

    def smallest_with(
        self, columns: Collection[Column], homes: Collection[Table] = ()
    ) -> Table | None:
        """The smallest ancestor, if any, that has these columns and ancestors and no finer rows."""
        settled = set(columns).union(*(home.columns() for home in homes))
        fitting = (
            table
            for table in self.ancestors()
            if table.key <= settled
            and table.columns().issuperset(columns)
            and table.ancestors().keys() >= set(homes)
        )
        return min(fitting, key=lambda table: table.estimate, default=None)

    def projected(self, columns: Collection[Column], homes: Collection[Table] = ()) -> Table:
        """An ancestor with one row for each value of some columns and of the keys of `homes`."""
        if (found := self.smallest_with(columns, homes)) is not None:
            return found
        key = dict.fromkeys([*columns, *(c for home in homes for c in sorted(home.key, key=id))])
        settled = [table for table in self.ancestors() if table.key <= key.keys()]
        base = max(settled, key=lambda table: len(table.key), default=None)
        parts = [(self.rows_in(base), MOST_ROWS)] if base else []
        parts += [(self.ids(c), c.bound) for c in key if not base or c not in base.key]
        count, places = numbered(parts, self.size)
        first = cache(lambda: representatives(places, count))
        table = Table(
            count,
            self.estimate_of(key),
            key,
            {c: picked(self.ids, c, first) for c in key},
            {ancestor: picked(self.rows_in, ancestor, first) for ancestor in settled},
        )
        self._links[table] = given(places)
        return table

    def estimate_of(self, columns: Collection[Column]) -> float:
        """A guess at the number of distinct values of some columns."""
        columns, guesses = set(columns), [math.prod(float(c.bound) for c in set(columns))]
        for table in self.ancestors():
            own = table.columns()
            guesses.append(table.estimate * math.prod(float(c.bound) for c in columns - own))
        return min(guesses)


def given(array: Array) -> Lazy:
    return lambda: array


def picked(read: Callable, argument: object, rows: Lazy) -> Lazy:
    return lambda: xp.take(read(argument), rows())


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


def numbered(parts: Sequence[tuple[Array, int]], size: Array) -> tuple[Array, Array]:
    """The number of distinct rows, and each row's place among them in order of appearance."""
    distinct, places = xp.unique(packed(parts, size))
    return xp.length(distinct), places


def numbered_together(
    sides: Sequence[Sequence[Array]], bounds: Sequence[int], sizes: Sequence[Array]
) -> tuple[Array, list[Array], Array]:
    """Like `numbered`, for the rows of several tables. Gives the places by table, and all."""
    parts = [(xp.concat(ids), n) for ids, n in zip(zip(*sides, strict=True), bounds, strict=True)]
    count, places = numbered(parts, sum(sizes[1:], sizes[0]))
    return count, xp.split(places, sizes), places


def representatives(places: Array, count: Array) -> Array:
    """For each place, a row that has it."""
    return xp.placed(xp.arange(xp.length(places)), places, count, 0)


def pairs(left: Array, right: Array, count: Array) -> tuple[Array, Array, Array]:
    """For each left row, the range of right rows with the same place; and their order."""
    order = xp.argsort(right)
    starts = xp.search(xp.take(right, order), xp.arange(count + 1))
    return xp.take(starts, left), xp.take(starts, left + 1), order
