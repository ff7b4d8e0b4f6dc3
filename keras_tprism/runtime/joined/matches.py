"""Joins tables of facts inside the step, so that a rule over them needs no search for each row."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from keras import ops

from keras_tprism.equations.form import Product
from keras_tprism.errors import DataError
from keras_tprism.logic.graph import Ints
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.batch import Batch, Opening
from keras_tprism.runtime.operands import (
    CANDIDATE,
    GROUP,
    INSTANCE,
    MEMBER,
    ROW,
    Array,
    Operand,
    as_size,
)


class FactIndex:
    """A relation as ids, with an index for each set of columns that a rule looks it up by."""

    def __init__(self, name: str, table: Ints, bounds: Sequence[int]) -> None:
        if math.prod(bounds) >= 2**63:
            raise DataError(f"facts[{name!r}] has too many columns and symbols to be joined.")
        self._table, self._bounds = table, bounds
        self.columns = [xp.constant(np.ascontiguousarray(column)) for column in table.T]
        self._indexes: dict[tuple[int, ...], tuple[Array, Array]] = {}

    def _key(self, columns: Sequence[int], values: Sequence[Array]) -> Array:
        key = values[0]
        for column, value in zip(columns[1:], values[1:], strict=True):
            key = key * self._bounds[column] + value
        return key

    def find(self, bound: dict[int, Array], count: Array) -> tuple[Array, Array]:
        """Every pair of a query, given by the ids of some columns, and a fact that agrees."""
        if not bound:
            zeros = xp.arange(count) * 0
            return xp.spans(zeros, zeros + len(self._table))
        columns = tuple(sorted(bound))
        if columns not in self._indexes:
            keys = self._key(columns, [self._table[:, column] for column in columns])
            order = np.argsort(keys, kind="stable")
            lookup = keys[order]
            if len(columns) == 1:
                lookup = np.searchsorted(lookup, np.arange(self._bounds[columns[0]] + 1))
            self._indexes[columns] = xp.constant(order), xp.constant(lookup)
        order, lookup = self._indexes[columns]
        key = self._key(columns, [bound[column] for column in columns])
        if len(columns) == 1:
            queries, places = xp.spans(xp.take(lookup, key), xp.take(lookup, key + 1))
        else:
            queries, places = xp.spans(xp.search(lookup, key), xp.search(lookup, key, "right"))
        return queries, xp.take(order, places)

    def number_of(self, values: Sequence[Array]) -> Array:
        """For each tuple of ids, the number of the fact that it is, or -1."""
        count = xp.length(values[0])
        queries, facts = self.find(dict(enumerate(map(xp.ints, values))), count)
        marks = xp.concat([facts, xp.ints([-1])])
        wanted = xp.arange(count)
        first, last = xp.search(queries, wanted), xp.search(queries, wanted, "right")
        return xp.take(marks, xp.where(last > first, first, xp.length(facts)))


class Matches:
    """All the ways to satisfy a clause's facts, for every row of a batch and every candidate."""

    def __init__(
        self,
        batch: Batch,
        facts: dict[str, FactIndex],
        product: Product,
        instance: int,
        opening: Opening | None,
    ) -> None:
        self._batch, self._opening = batch, opening
        self.rows = xp.arange(batch.rows)
        self._bound: dict[int | str, Array] = {}
        left = product.joins
        while left:
            n = max(left, key=lambda n: sum(map(self._is_given, product.factors[n].keys)))
            left.remove(n)
            self._join(facts[product.factors[n].source], product, n, instance)
        if opening is not None:
            self._join_candidates(opening)

    def _is_given(self, slot: object) -> bool:
        number = getattr(slot, "number", None)
        opened = self._opening is not None and number == self._opening.slot
        return number is not None and (number in self._bound or (number >= 0 and not opened))

    def ids(self, slot: int) -> Array:
        if slot in self._bound:
            return self._bound[slot]
        return xp.take(xp.ints(self._batch.ids[slot]), self.rows)

    def _keep(self, matches: Array) -> None:
        self.rows = xp.take(self.rows, matches)
        self._bound = {name: xp.take(ids, matches) for name, ids in self._bound.items()}

    def _join(self, index: FactIndex, product: Product, n: int, instance: int) -> None:
        factor, given = product.factors[n], {}
        for column, slot in enumerate(factor.keys):
            if slot is None:
                given[column] = self.rows * 0 + int(product.columns[n][column][instance])
            elif self._is_given(slot):
                given[column] = self.ids(slot.number)
        matches, found = index.find(given, xp.length(self.rows))
        tests = []
        for hidden in self._batch.hidden.get(factor.source, []):
            tests.append(found != xp.take(xp.take(index.number_of(hidden), self.rows), matches))
        new: dict[int, int] = {}
        for column, slot in enumerate(factor.keys):
            if slot is not None and column not in given:
                first = new.setdefault(slot.number, column)
                if first != column:
                    columns = index.columns
                    tests.append(xp.take(columns[first], found) == xp.take(columns[column], found))
        if tests:
            passed = tests[0]
            for test in tests[1:]:
                passed = passed & test
            kept = xp.nonzero(passed)
            matches, found = xp.take(matches, kept), xp.take(found, kept)
        self._keep(matches)
        for number, column in new.items():
            self._bound[number] = xp.take(index.columns[column], found)

    def _join_candidates(self, opening: Opening) -> None:
        """The candidates are one more relation, between a group and a value of the argument."""
        width = xp.ints(opening.ids.size(CANDIDATE))
        flat = xp.ints(ops.reshape(opening.ids.array, [-1]))
        shared = GROUP not in opening.ids.labels
        groups = self.rows * 0 if shared else self.rows // opening.group_size
        if opening.slot in self._bound:
            keys = xp.arange(xp.length(flat)) // width * 2**31 + flat
            order = xp.argsort(keys)
            keys, wanted = xp.take(keys, order), groups * 2**31 + self._bound[opening.slot]
            matches, places = xp.spans(xp.search(keys, wanted), xp.search(keys, wanted, "right"))
            places = xp.take(order, places)
        else:
            matches, places = xp.spans(groups * width, (groups + 1) * width)
        self._keep(matches)
        self._bound.update({opening.slot: xp.take(flat, places), CANDIDATE: places % width})

    def places(self) -> dict[str, Operand]:
        """Where each match lies along the batch's leading axes."""
        ids = {ROW: self.rows}
        if self._opening is not None:
            size = self._opening.group_size
            ids |= {GROUP: self.rows // size, MEMBER: self.rows % size}
            ids[CANDIDATE] = self._bound[CANDIDATE]
        return {label: Operand(array, (INSTANCE,)) for label, array in ids.items()}

    def summed(self, value: Operand) -> Operand:
        """Adds up the matches' values by row, and by candidate."""
        rest = tuple(label for label in value.labels if label != INSTANCE)
        array = value.spread((INSTANCE, *rest), {INSTANCE: xp.length(self.rows)})
        if self._opening is None:
            return Operand(xp.segment_sum(array, self.rows, self._batch.rows), (ROW, *rest))
        width = self._opening.ids.size(CANDIDATE)
        places = self.rows * xp.ints(width) + self._bound[CANDIDATE]
        flat = xp.segment_sum(array, places, self._batch.rows * width)
        shape = [as_size(self._batch.rows), width, *value.sizes(rest)]
        return Operand(ops.reshape(flat, shape), (ROW, CANDIDATE, *rest))
