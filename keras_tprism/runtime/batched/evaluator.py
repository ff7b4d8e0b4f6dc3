"""Runs a graph that differs from goal to goal, as data."""

from __future__ import annotations

from functools import partial

from keras_tprism.equations.constructs import check_semiring
from keras_tprism.equations.derive import output_order
from keras_tprism.equations.form import Equations
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.batch import Batch, Opening
from keras_tprism.runtime.batched.padded import PaddedRecursion, PaddedSchedule, PaddedSteps
from keras_tprism.runtime.batched.recursion import Recursion
from keras_tprism.runtime.batched.schedule import LoadedTables, Schedule
from keras_tprism.runtime.batched.sums import Sums
from keras_tprism.runtime.batched.tables import tabulate
from keras_tprism.runtime.evaluator import Evaluator
from keras_tprism.runtime.operands import CANDIDATE, INSTANCE, ROW, Operand, stacked
from keras_tprism.runtime.semirings import REAL, Real


class Batched(Evaluator):
    """For any searched graph. The traced step depends on the clauses, and not on the goals."""

    def __init__(self, equations: Equations) -> None:
        super().__init__(equations)
        self._tables = LoadedTables(tabulate(equations))
        self._padded = PaddedSteps(self._tables)

    @classmethod
    def accepts(cls, equations: Equations) -> bool:
        return True

    def start(self, batch: Batch) -> BatchedEvaluation:
        structural = self.equations.goal.slots("structural")
        roots = xp.ints(batch.ids[structural[0]]) if structural else xp.arange(batch.rows) * 0
        schedule = Schedule(batch.equations, self._tables, roots)
        return BatchedEvaluation(batch, self._tables, schedule, self._padded)

    def take_over(self, equations: Equations) -> bool:
        old, new = self.equations.layout, equations.layout
        if (old.sizes, old.bounds) != (new.sizes, new.bounds):
            return False
        tables = tabulate(equations)
        if tables.form != self._tables.form:
            return False
        self._tables.replace(tables)
        self.equations = equations
        return True


class BatchedEvaluation(Sums):
    def __init__(
        self,
        batch: Batch,
        tables: LoadedTables,
        schedule: Schedule,
        padded: PaddedSteps | None = None,
    ) -> None:
        super().__init__(batch, tables, schedule)
        self._padded = padded
        self._values: dict[tuple[int, Real, Opening | None], Array] = {}

    def goals(self, ring: Real, opening: Opening | None) -> Operand:
        first = self.batch.equations.root_kind
        assert first is not None
        if ring is not REAL:
            check_semiring(self.batch.equations.graph)
        if self.tables.mortal:  # Each top/3 adds kinds, which could outgrow Python's stack.
            for stratum in reversed(self.tables.strata):
                if stratum.kinds[0] not in self.survival.contests:
                    self.value(stratum.kinds[0], ring, opening)
        labels = (ROW, *([CANDIDATE] if opening else []), *first.indices, *ring.tail)
        if self._padded and not (opening or self.marks) and self._padded.suits(self.batch, ring):
            found = self._padded.run(self.batch, self.schedule, ring, partial(_goals, ring))
            if found is not None:
                return Operand(found, labels)
        sizes = {CANDIDATE: opening.ids.size(CANDIDATE)} if opening else {}
        arrays, rows = [], []
        for kind, (own_rows, request) in self.schedule.outputs.items():
            names = [self.kinds[kind].indices[n] for n in output_order(first, self.kinds[kind])]
            values = xp.take(self.value(kind, ring, opening), request.places)
            operand = Operand(values, self.labels(kind, ring, opening))
            operand = operand.renamed([INSTANCE, *names], [ROW, *first.indices])
            arrays.append(operand.spread(labels, sizes))
            rows.append(own_rows)
        return Operand(ring.segment(stacked(arrays), xp.concat(rows), self.batch.rows), labels)

    def value(self, kind: int, ring: Real, opening: Opening | None) -> Array:
        opening = self.reaching(kind, opening)
        if (kind, ring, opening) not in self._values:
            if self.strata[kind].recursive:
                solver = PaddedRecursion if isinstance(self.schedule, PaddedSchedule) else Recursion
                solved = solver(self, (kind, ring), opening).solve()
                self._values.update({(*member, opening): x for member, x in solved.items()})
            else:
                terms = [
                    (self.gather(kind, p, ring, opening), self.schedule.instances[kind, p].parents)
                    for p in range(len(self.kinds[kind].products))
                ]
                values = self.sum(kind, terms, self.schedule.counts[kind], ring, opening)
                self._values[kind, ring, opening] = self.marked(kind, ring, values)
        return self._values[kind, ring, opening]


def _goals(ring: Real, batch: Batch, tables: LoadedTables, schedule: Schedule) -> Array:
    return BatchedEvaluation(batch, tables, schedule).goals(ring, None).array
