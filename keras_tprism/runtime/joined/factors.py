"""Multiplies a body's factors, each where its relation is smallest.

This is variable elimination. A gate is multiplied into a state before that fans out over edges,
and a matrix is applied before the sum over neighbours or after it, whichever costs less.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from keras import ops

from keras_tprism.equations.contraction_order import Step
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import joining
from keras_tprism.runtime.contraction import contract
from keras_tprism.runtime.joined.tables import Column, Table
from keras_tprism.runtime.operands import CANDIDATE, INSTANCE, Operand, total_size
from keras_tprism.runtime.semirings import REAL

_MATRIX_SPEED = 16  # Multiplications in a matrix product, for the time of one entry moved.
_EXHAUSTIVE = 6  # Up to so many factors, every order is tried.

Tree: TypeAlias = "int | tuple[Tree, Tree]"
Subset: TypeAlias = frozenset[int]


@dataclass(frozen=True, eq=False)
class Placed:
    """A factor with an entry along `INSTANCE` for each row of `home`, or without either.

    If `rows` is given, a row of `home` has the entry that it names.
    """

    operand: Operand
    home: Table | None = None
    rows: Array | None = None

    @property
    def indices(self) -> frozenset[str]:
        return frozenset(self.operand.labels) - {INSTANCE}

    @property
    def key(self) -> frozenset[Column]:
        return self.home.key if self.home else frozenset()

    def at(self, table: Table | None) -> Operand:
        if self.home is None or table is None or (table is self.home and self.rows is None):
            return self.operand
        labels = (INSTANCE, *(label for label in self.operand.labels if label != INSTANCE))
        return Operand(
            joining.repeated(self.operand.arranged(labels), self.rows_for(table)), labels
        )

    def rows_for(self, table: Table) -> Array:
        assert self.home is not None
        return table.rows_in(self.home) if self.rows is None else table.spread(self.rows, self.home)


class Elimination:
    """The product of some factors over the rows of a table, with the indices `kept` left free."""

    def __init__(
        self, table: Table, factors: Sequence[Placed], kept: Sequence[str], log: list[Step]
    ) -> None:
        self._table, self._factors, self._kept, self._log = table, factors, frozenset(kept), log
        self._sizes = {i: x.operand.size(i) for x in factors for i in x.indices}
        self._all = frozenset(range(len(factors)))
        self._plans: dict[Subset, tuple[float, Tree]] = {}
        self._estimates: dict[frozenset[Column], float] = {frozenset(): 1}

    def split(self, deferrable: Sequence[int], heads: float) -> Subset:
        """Which of some factors are best applied after the sum, to so many heads."""

        def cost(later: Subset) -> float:
            inner = self._all - later
            total = self._best(inner)[0] + 2 * self._table.estimate * self._width(self._free(inner))
            for n in later:
                both = self._width(self._free(inner) | self._factors[n].indices)
                total += heads * both / (1 if self._factors[n].home else _MATRIX_SPEED)
            return total

        some = deferrable[:_EXHAUSTIVE]
        subsets = (itertools.combinations(some, n) for n in range(len(some) + 1))
        options = [frozenset(x) for x in itertools.chain(*subsets) if len(x) < len(self._all)]
        return min(options, key=cost)

    def product(self, without: Subset = frozenset()) -> Placed:
        inner = self._all - without
        result = self._run(self._best(inner)[1])[0]
        if result.indices == self._free(inner):
            return result
        return replace(
            result, operand=contract([result.operand], self._free(inner), REAL, self._log)
        )

    def weighted(self, without: Subset) -> tuple[Placed, list[Placed]] | None:
        """If the product is one shared tensor times numbers: that tensor, and the numbers."""
        inner = [self._factors[n] for n in sorted(self._all - without)]
        wide = [x for x in inner if x.indices]
        if len(wide) != 1 or wide[0].indices != self._free(self._all - without):
            return None
        if wide[0].home is None or (wide[0].home is self._table and wide[0].rows is None):
            return None
        return wide[0], [x for x in inner if not x.indices]

    def _free(self, subset: Subset) -> frozenset[str]:
        own = frozenset().union(*(self._factors[n].indices for n in subset))
        return own & self._kept.union(*(self._factors[n].indices for n in self._all - subset))

    def _width(self, indices: frozenset[str]) -> int:
        return math.prod(self._sizes[index] for index in indices)

    def _key(self, subset: Subset) -> frozenset[Column]:
        return frozenset().union(*(self._factors[n].key for n in subset))

    def _rows(self, key: frozenset[Column]) -> float:
        if key not in self._estimates:
            self._estimates[key] = self._table.estimate_of(key)
        return self._estimates[key]

    def _best(self, subset: Subset) -> tuple[float, Tree]:
        if subset not in self._plans:
            self._plans[subset] = self._cheapest(subset)
        return self._plans[subset]

    def _cheapest(self, subset: Subset) -> tuple[float, Tree]:
        if len(subset) == 1:
            return 0, min(subset)
        options = []
        for one in self._halves(subset):
            (first, left), (second, right) = self._best(one), self._best(subset - one)
            options.append((first + second + min(self._costs(one, subset - one)), (left, right)))
        return min(options, key=lambda option: option[0])

    @staticmethod
    def _halves(subset: Subset) -> Iterator[Subset]:
        *others, last = sorted(subset)
        for count in range(len(others) if len(subset) <= _EXHAUSTIVE else 1):
            yield from (frozenset((last, *some)) for some in itertools.combinations(others, count))

    def _costs(self, one: Subset, other: Subset) -> tuple[float, float]:
        """Of multiplying row by row, and of multiplying all rows by all and then choosing."""
        keys, frees = (self._key(one), self._key(other)), (self._free(one), self._free(other))
        rows, result = self._rows(keys[0] | keys[1]), self._width(self._free(one | other))
        work = self._width(frees[0] | frees[1])
        if not all(keys):
            return rows * (work / _MATRIX_SPEED + result), math.inf
        moved = sum(
            self._width(x) for x, key in zip(frees, keys, strict=True) if key < keys[0] | keys[1]
        )
        by_row = rows * (moved + work)
        if keys[0] <= keys[1] or keys[1] <= keys[0] or work == result:
            return by_row, math.inf
        grid = self._rows(keys[0]) * self._rows(keys[1])
        return by_row, grid * (work / _MATRIX_SPEED + result) + rows * result

    def _run(self, tree: Tree) -> tuple[Placed, Subset]:
        if isinstance(tree, int):
            return self._factors[tree], frozenset([tree])
        (a, one), (b, other) = map(self._run, tree)
        homes, kept = [x.home for x in (a, b) if x.home], self._free(one | other)
        home = self._table.projected((), homes) if homes[1:] else next(iter(homes), None)
        by_row, by_grid = self._costs(one, other)
        if by_grid < by_row and home and a.home and b.home:
            operand = self._grid(a.at(a.home), b.at(b.home), kept)
            rows = home.rows_in(a.home) * b.home.size + home.rows_in(b.home)
            return Placed(operand, home, rows), one | other
        return Placed(contract([a.at(home), b.at(home)], kept, REAL, self._log), home), one | other

    def _grid(self, a: Operand, b: Operand, kept: frozenset[str]) -> Operand:
        both = contract([a, b.renamed([INSTANCE], [CANDIDATE])], kept, REAL, self._log)
        rest = tuple(label for label in both.labels if label not in both.leading)
        shape = [total_size(both.sizes(both.leading)), *both.sizes(rest)]
        return Operand(ops.reshape(both.arranged(both.leading + rest), shape), (INSTANCE, *rest))
