"""Pads a batch's schedule to a few sizes, so that JAX can compile its evaluation.

Every round of a recursion gets as many items and instances as the widest, and is then one step of
a loop. A spare instance repeats a real one, and adds to a spare item that nothing reads.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial

import keras
import numpy as np
from keras import ops
from scipy import sparse

from keras_tprism.equations.form import Equations
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.backend.scanning import Arrays, counted_down
from keras_tprism.runtime.batch import Batch
from keras_tprism.runtime.batched.recursion import Member, Recursion
from keras_tprism.runtime.batched.schedule import Instances, LoadedTables, Request, Schedule
from keras_tprism.runtime.operands import INSTANCE, Operand, union
from keras_tprism.runtime.semirings import LOG, REAL, Real

_MOST_WASTE = 16  # How many times its size a schedule may grow, once that is worth minding.
_SMALL = 2**14

Plan = dict[str, dict]  # Arrays alone, by their use and then their place.
Sizes = dict[Hashable, int]


class PaddedSchedule(Schedule):
    """Attributes: `widths`, by kind and by product: the items or instances of one round."""

    def __init__(self, plan: Plan, sizes: Sizes) -> None:
        self.widths = sizes
        self.counts = {k: sizes[k] * sizes["rounds", k] for k, _ in plan["parents"]}
        self.outputs = {k: (rows, Request(None, x)) for k, (rows, x) in plan["outputs"].items()}
        self.instances = {
            place: Instances(parents, np.arange(len(parents)), plan["rows"][place])
            for place, parents in plan["parents"].items()
        }
        for (kind, p, f), places in plan["children"].items():
            self.instances[kind, p].children[f] = Request(None, places)


class PaddedRecursion(Recursion):
    """One loop over the rounds, which JAX differentiates itself."""

    def solve(self) -> dict[Member, Array]:
        schedule = self._graph.schedule
        assert isinstance(schedule, PaddedSchedule)
        widths, count = schedule.widths, schedule.widths["rounds", self._kinds[0]]

        def step(buffers: Arrays, now: Array) -> Arrays:
            def part(array: Array, place: tuple[int, int]) -> Array:
                return ops.reshape(array, (count, widths[place], *array.shape[1:]))[now]

            def of_round(place: tuple[int, int], operand: Operand) -> Operand:
                if INSTANCE not in operand.labels:
                    return operand
                return Operand(part(operand.arranged(union(operand)), place), union(operand))

            children = [
                xp.take(buffers[self._members.index(callee)], part(self._called(k, p, f), (k, p)))
                for (k, _), p, f, callee in self._holes
            ]
            after = []
            for (kind, ring), buffer in zip(self._members, buffers, strict=True):
                terms = []
                for p in range(len(self._graph.kinds[kind].products)):
                    body = self._bodies[(kind, ring), p].mapped(partial(of_round, (kind, p)))
                    parents = part(self._parents(kind, p), (kind, p))
                    terms.append((self._filled((kind, ring), p, body, children), parents))
                values = self._graph.sum(kind, terms, widths[kind], ring, None)
                start = [now * widths[kind], *[0] * (len(values.shape) - 1)]
                after.append(ops.slice_update(buffer, start, values))
            return after

        zeros = [self._zeros(*member) for member in self._members]
        return dict(zip(self._members, counted_down(step, zeros, count), strict=True))


class PaddedSteps:
    """One evaluator's compiled functions. For a number of rows the sizes only grow."""

    def __init__(self, tables: LoadedTables) -> None:
        self._tables = tables
        self._sizes: dict[int, Sizes] = {}
        self._functions: dict[Hashable, Callable[..., Array]] = {}

    def suits(self, batch: Batch, ring: Real) -> bool:
        """Whether the evaluation is a function of the weights and ids alone, raises no error, and
        lets no operator meet a spare item."""
        equations, function = batch.equations, batch.operators.function
        looped = {
            kind for stratum in self._tables.strata if stratum.recursive for kind in stratum.kinds
        }
        rules = [(k, x.rule) for k, kind in enumerate(equations.kinds) for x in kind.products]
        return (
            keras.backend.backend() == "jax"
            and batch.training
            and ring in (REAL, LOG)
            and not (batch.inputs or batch.penalised or batch.opened)
            and not any(stratum.cyclic for stratum in self._tables.strata)
            and not any(map(sparse.issparse, batch.store.given.values()))
            and not any(x.construct or (x.operators and k in looped) for k, x in rules)
            and all(function(operator) for _, rule in rules for operator in rule.operators)
        )

    def run(
        self,
        batch: Batch,
        schedule: Schedule,
        ring: Real,
        evaluate: Callable[[Batch, LoadedTables, Schedule], Array],
    ) -> Array | None:
        """What `evaluate` gives, or None if the rounds are too unlike to be padded."""
        sizes = dict(self._sizes.get(batch.rows, {}))
        plan = _padded(batch.equations, self._tables, schedule, sizes)
        if plan is None:
            return None
        self._sizes[batch.rows], weights = sizes, list(batch.store.weights.values())
        bare = replace(batch, ids={}, seed=None)  # The function outlives this step's arrays.

        def function(values: Arrays, ids: dict[int, Array], plan: Plan) -> Array:
            tables = self._tables.holding({("column", *x): y for x, y in plan["columns"].items()})
            with keras.StatelessScope(list(zip(weights, values, strict=True))):
                own = replace(bare, ids=ids, looked_up=[])
                return evaluate(own, tables, PaddedSchedule(plan, sizes))

        key = (ring, batch.rows, batch.dtype, batch.ranged, frozenset(sizes.items()))
        kept = self._functions.setdefault(key, xp.fused(function))
        return kept([weight.value for weight in weights], dict(batch.ids), plan)


def _padded(
    equations: Equations, tables: LoadedTables, schedule: Schedule, sizes: Sizes
) -> Plan | None:
    """Raises the `sizes` that are too small to a power of two. A kind without recursion is one
    round."""

    def enough(name: Hashable, needed: int, spare: int = 0) -> int:
        sizes[name] = max(sizes.get(name, 0), 2 ** (max(int(needed), 1) - 1).bit_length() + spare)
        return sizes[name]

    def laid_out(starts: np.ndarray, width: int) -> np.ndarray:
        rounds = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        return rounds * width + np.arange(len(rounds)) - starts[rounds]

    rounds = {k: schedule.rounds.get(k, np.array([0, n])) for k, n in schedule.counts.items()}
    moved = {k: laid_out(x, enough(k, np.diff(x).max(initial=0), 1)) for k, x in rounds.items()}
    plan: Plan = {use: {} for use in ("parents", "rows", "children", "columns")}
    plan["outputs"] = {k: (rows, moved[k][x.places]) for k, (rows, x) in schedule.outputs.items()}
    for (kind, p), own in schedule.instances.items():
        starts = np.searchsorted(own.parents, rounds[kind])
        if len(own.ids):
            enough((kind, p), np.diff(starts).max())
        else:  # There is no instance to repeat.
            sizes[kind, p] = 0
        count = enough(("rounds", kind), len(starts) - 1) * sizes[kind, p]
        if count > max(_SMALL, _MOST_WASTE * sum(schedule.counts.values())):
            return None
        places, sources = laid_out(starts, sizes[kind, p]), np.zeros(count, np.int64)
        parents = np.full(count, sizes[kind] - 1)
        sources[places], parents[places] = (
            np.arange(len(places)),
            moved[kind][own.parents] % sizes[kind],
        )
        plan["parents"][kind, p], plan["rows"][kind, p] = parents, own.rows[sources]
        product = equations.kinds[kind].products[p]
        for f, (factor, columns) in enumerate(zip(product.factors, product.columns, strict=True)):
            if f in own.children:
                plan["children"][kind, p, f] = moved[factor.number][own.children[f].places[sources]]
            for n in (n for n, column in enumerate(columns) if column is not None):
                plan["columns"][kind, p, f, n] = columns[n][own.ids[sources]]
    return plan
