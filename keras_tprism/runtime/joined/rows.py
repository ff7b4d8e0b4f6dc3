"""Joins bodies for the rows of a batch. The candidates for an argument are one more relation."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from keras import ops

from keras_tprism.equations.form import slot_axis
from keras_tprism.equations.join_graph import JoinBody, Variable
from keras_tprism.equations.join_order import JoinOrder
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.batch import Batch, Opening
from keras_tprism.runtime.joined.bindings import BATCH_ROW, Bindings, Context
from keras_tprism.runtime.joined.demands import Task
from keras_tprism.runtime.joined.facts import Relation
from keras_tprism.runtime.joined.heads import Heads
from keras_tprism.runtime.joined.tables import MOST_ROWS, Column, Table
from keras_tprism.runtime.operands import CANDIDATE, GROUP, as_size
from keras_tprism.runtime.products import Products
from keras_tprism.runtime.semirings import Real

_USUAL_ROWS = 128
_PLACE: Variable = BATCH_ROW + 1  # A candidate's position. No clause has so many variables.


class RowJoins:
    def __init__(
        self, batch: Batch, products: Products, order: JoinOrder, relations: Mapping[str, Relation]
    ) -> None:
        hidden = {
            name: [relations[name].number_of(fact) for fact in facts]
            for name, facts in batch.hidden.items()
            if name in relations
        }
        self._batch, self._context = batch, Context(batch, order, relations, hidden)
        self._heads, bounds = Heads(self._context, products), batch.equations.layout.bounds
        self._row, size = Column(MOST_ROWS), xp.ints(batch.rows)
        self._columns = {slot: Column(bounds.get(slot_axis(slot), MOST_ROWS)) for slot in batch.ids}
        ids = {column: xp.ints(batch.ids[slot]) for slot, column in self._columns.items()}
        estimate = batch.rows if isinstance(batch.rows, int) else _USUAL_ROWS
        self._table = Table(size, estimate, [self._row], {self._row: xp.arange(size), **ids}, {})

    def produces(self, body: JoinBody, slots: Mapping[Variable, int], slot: int) -> bool:
        """Whether the joins of a body find the values of one of the goal's variables."""
        opened = [variable for variable in slots if slots[variable] == slot]
        bound = body.variables.intersection(slots).difference(opened)
        return len(opened) == 1 and self._context.order.covers(body, bound, opened)

    def values(
        self,
        bodies: Sequence[JoinBody],
        slots: Mapping[Variable, int],
        ring: Real,
        opening: Opening | None,
    ) -> tuple[Array, Callable[[], Array]]:
        """Their sum by row and candidate, and a count of its instances with both those axes."""
        batch, tasks = self._batch, [self._bindings(x, slots, ring, opening) for x in bodies]
        joined = self._heads.run(tasks)
        width = opening.ids.size(CANDIDATE) if opening else 1
        count, heads = self._table.size * xp.ints(width), None if opening else self._table
        segments = [
            x.ids(BATCH_ROW) * xp.ints(width) + x.ids(_PLACE) if opening else x.ids(BATCH_ROW)
            for x in joined
        ]
        places = [None if x.table is heads else y for x, y in zip(joined, segments, strict=True)]
        array = self._heads.combined(joined, places, heads, count, penalised=opening is None)
        shape = [as_size(batch.rows), width]

        def proofs() -> Array:
            every = xp.concat(segments)
            ones = ops.ones_like(ops.cast(every, batch.dtype))
            return ops.reshape(xp.segment_sum(ones, every, count), shape)

        return ops.reshape(array, [*shape[: 1 + bool(opening)], *array.shape[1:]]), proofs

    def _bindings(
        self, body: JoinBody, slots: Mapping[Variable, int], ring: Real, opening: Opening | None
    ) -> Task[Bindings]:
        # If a loss is about to open an argument, the rows' own goals are among those answers.
        deep = not all(call.node.pure for call in body.calls)
        wanted = [opening.slot] if opening else self._batch.opened if deep else ()
        slot = next((x for x in wanted if self.produces(body, slots, x)), None)
        bound = {v: self._columns[x] for v, x in slots.items() if x != slot}
        # A layer of the user's may be random, and must then run once for each goal.
        learns = self._batch.training and not self._batch.operators.given
        bound[BATCH_ROW] = self._row
        bindings = Bindings(self._context, body, ring, self._table, bound, learns)
        if opening and slot is None:
            self._every_candidate(bindings, [v for v in slots if slots[v] == opening.slot], opening)
        left = yield from bindings.join()
        for variable in (v for v in slots if slots[v] == slot):
            if opening:
                self._among_candidates(bindings, variable, opening)
            else:
                bindings.keep(
                    bindings.ids(variable) == bindings.table.ids(self._columns[slots[variable]])
                )
        yield from bindings.evaluate(left)
        return bindings

    def _sample(self, bindings: Bindings, opening: Opening) -> tuple[Array, Array, Array]:
        """All groups' candidates in a row, their number in each, and each instance's group."""
        rows = bindings.ids(BATCH_ROW)
        groups = rows // opening.group_size if GROUP in opening.ids.labels else rows * 0
        flat = xp.ints(ops.reshape(opening.ids.array, [-1]))
        return flat, xp.ints(opening.ids.size(CANDIDATE)), groups

    def _every_candidate(
        self, bindings: Bindings, opened: Sequence[Variable], opening: Opening
    ) -> None:
        flat, width, groups = self._sample(bindings, opening)
        rows, places = bindings.expand(groups * width, (groups + 1) * width)
        column, place = replace(self._columns[opening.slot]), Column(MOST_ROWS)
        own = {column: xp.take(flat, places), place: places % width}
        bindings.table = bindings.table.extended(rows, own, min(column.bound, 1024))
        bindings.columns.update({**dict.fromkeys(opened, column), _PLACE: place})

    def _among_candidates(self, bindings: Bindings, variable: Variable, opening: Opening) -> None:
        if opening.whole:
            bindings.columns[_PLACE] = bindings.columns[variable]
            return
        flat, width, groups = self._sample(bindings, opening)
        keys = xp.arange(xp.length(flat)) // width * MOST_ROWS + flat
        order = xp.argsort(keys)
        keys, wanted = xp.take(keys, order), groups * MOST_ROWS + bindings.ids(variable)
        rows, places = bindings.expand(xp.search(keys, wanted), xp.search(keys, wanted, "right"))
        place = bindings.columns[_PLACE] = Column(MOST_ROWS)
        own = {place: xp.take(order, places) % width}
        bindings.table = bindings.table.extended(rows, own, 1)
