"""Recursive and cyclic equations, with a gradient that costs no more than the solution.

The solution is found round by round, from the deepest goals up, outside the gradient's view. The
equations are then applied once more to all of it at once, which is where the weights get their
gradient. On its way there that gradient is passed from callers down to subgoals, round by round
again. A round that holds a cycle is repeated until it settles, in both directions.
"""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np
from keras import ops

from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.batch import Opening
from keras_tprism.runtime.batched.sums import Sums
from keras_tprism.runtime.body import Body
from keras_tprism.runtime.operands import CANDIDATE, as_size
from keras_tprism.runtime.padding import shifted
from keras_tprism.runtime.semirings import LOG, REAL, Real
from keras_tprism.runtime.wrapping import with_noise

_JITTER = 32  # How many times a product's rounding error a settled value may keep moving by.
_FEWEST_TRIES = 60  # Before movement may count as such jitter.


Member = tuple[int, Real]  # A kind, and a semiring in which its values are wanted.


def _joint_rings(graph: Sums, kind: int, ring: Real) -> set[Real]:
    """The semirings that are solved together. Under an operator a subgoal has its ordinary value,
    which is solved for first, unless that in turn takes the logarithm of a recursive call."""
    kinds = graph.strata[kind].kinds
    below = {
        graph.batch.ring_below(product, REAL)
        for product in (product for k in kinds for product in graph.kinds[k].products)
        if any(factor.kind == "subgoal" and factor.source in kinds for factor in product.factors)
    }
    return {REAL, LOG} if LOG in below and ring in (REAL, LOG) else {ring}


class Recursion:
    """Solves for one member, and for those that it needs."""

    def __init__(self, graph: Sums, wanted: Member, opening: Opening | None) -> None:
        self._graph, self._opening, self._limits = graph, opening, graph.batch.limits
        self._members, self._bodies = [wanted], {}
        # For each recursive call: its caller, product and factor, and the member that it reads.
        self._holes: list[tuple[Member, int, int, Member]] = []
        stratum, rings = graph.strata[wanted[0]], _joint_rings(graph, *wanted)
        for kind, ring in self._members:
            for p, product in enumerate(graph.kinds[kind].products):
                below = graph.batch.ring_below(product, ring)
                later = stratum.kinds if below in rings else ()
                body, parents = graph.gather(kind, p, ring, opening, later), self._parents(kind, p)
                holes = [
                    ((kind, ring), p, f, (factor.source, below))
                    for f, factor in enumerate(product.factors)
                    if factor.kind == "subgoal" and factor.source in later
                ]
                if body.value is None:
                    graph.batch.require_repeatable(product)
                if holes:
                    body = with_noise(graph.batch, body, as_size(xp.length(parents)))
                self._holes += holes
                called = dict.fromkeys(hole[-1] for hole in holes)
                self._members += [member for member in called if member not in self._members]
                self._bodies[(kind, ring), p] = body
        self._kinds, self._rings = zip(*self._members, strict=True)
        self._cyclic = stratum.cyclic and bool(self._holes)

    def _parents(self, kind: int, p: int) -> Array:
        return self._graph.schedule.instances[kind, p].parents

    def _called(self, kind: int, p: int, f: int) -> Array:
        return self._graph.schedule.instances[kind, p].children[f].places

    def _filled(self, member: Member, p: int, body: Body, children: list[Array]) -> Body:
        """A body with the values of its recursive calls, which are among those of all."""
        operands, product = dict(body.operands), body.product
        for (*caller, f, (_, below)), array in zip(self._holes, children, strict=True):
            if caller == [member, p]:
                child = self._graph.child(array, product, f, below, self._opening)
                operands[f] = [shifted(child, product.factors[f].shifted, below)]
        return replace(body, operands=operands)

    def solve(self) -> dict[Member, Array]:
        """The value of every item, by member."""
        self._rounds = self._graph.schedule.rounds
        self._count = xp.length(self._rounds[self._kinds[0]]) - 1
        self._starts = {
            (kind, p): xp.search(self._parents(kind, p), self._rounds[kind])
            for (kind, _), p in self._bodies
        }
        solution = self._forward()
        everything = (0 * self._count, self._count)
        again = self._rebased(
            self._apply(everything, self._children(solution, everything)), solution
        )
        again = [self._graph.marked(*m, x) for m, x in zip(self._members, again, strict=True)]
        self._bodies = {place: body.detached() for place, body in self._bodies.items()}
        values = xp.with_gradient(again, lambda gradients: self._backward(solution, gradients))
        return dict(zip(self._members, values, strict=True))

    def _rebased(self, values: list[Array], like: list[Array]) -> list[Array]:
        return [ring.rebase(*pair) for ring, *pair in zip(self._rings, values, like, strict=True)]

    def _items(self, kind: int, span: tuple[Array, Array]) -> Array:
        start, end = (self._rounds[kind][n] for n in span)
        return start + xp.arange(end - start)

    def _places(self, span: tuple[Array, Array]) -> list[tuple[int, Array]]:
        """For each call in a span of rounds: which buffer it reads, and which rows."""
        found = []
        for (kind, _), p, f, callee in self._holes:
            start, end = (self._starts[kind, p][n] for n in span)
            found.append((self._members.index(callee), self._called(kind, p, f)[start:end]))
        return found

    def _children(self, buffers: list[Array], span: tuple[Array, Array]) -> list[Array]:
        return [xp.take(buffers[n], places) for n, places in self._places(span)]

    def _apply(self, span: tuple[Array, Array], children: list[Array]) -> list[Array]:
        """The values of the items in a span of rounds, from those of their subgoals."""
        graph, values = self._graph, []
        for kind, ring in self._members:
            first, last = (self._rounds[kind][n] for n in span)
            bodies = []
            for p in range(len(graph.kinds[kind].products)):
                start, end = (self._starts[kind, p][n] for n in span)
                body = self._bodies[(kind, ring), p].sliced(start, end)
                body = self._filled((kind, ring), p, body, children)
                bodies.append((body, self._parents(kind, p)[start:end] - first))
            values.append(graph.sum(kind, bodies, last - first, ring, self._opening))
        return values

    def _zeros(self, kind: int, ring: Real) -> Array:
        batch = self._graph.batch
        opened = [self._opening.ids.size(CANDIDATE)] if self._opening else []
        shape = batch.shape(self._graph.kinds[kind].axes)
        count = as_size(self._graph.schedule.counts[kind])
        return ring.lift(ops.zeros([count, *opened, *shape], batch.dtype))

    def _forward(self) -> list[Array]:
        jitter = _JITTER * _product_error(self._graph.batch.dtype) if self._cyclic else 0.0
        if jitter:
            warnings.warn(
                "This device rounds matrix products to about three digits, so cyclic equations "
                "are solved no more exactly, and slow divergence may go unseen. For full "
                "precision, call tf.config.experimental.enable_tensor_float_32_execution(False) "
                'first, or use dtype="float64".',
                stacklevel=2,
            )

        def step(now: Array, tries: Array, buffers: list[Array], marks: list[Array]) -> tuple:
            span = (now, now + 1)
            values = self._apply(span, self._children(buffers, span))
            items = [self._items(kind, span) for kind in self._kinds]
            if self._cyclic:
                old = [xp.take(buffer, ids) for buffer, ids in zip(buffers, items, strict=True)]
                settled = self._settled(values, old)
                if jitter:
                    marked = [xp.take(*part) for part in zip(marks, items, strict=True)]
                    stalled, marked = self._stalled(values, old, marked, tries, jitter)
                    settled = ops.logical_or(settled, stalled)
                    marks = [xp.set_rows(*part) for part in zip(marks, items, marked, strict=True)]
                done, tries = self._count_try(settled, tries, values, "")
            else:
                done = 1
            parts = zip(buffers, items, values, strict=True)
            return now - done, tries, [xp.set_rows(*part) for part in parts], marks

        buffers = [self._zeros(*member) for member in self._members]
        marks = [self._zeros(*member) for member in self._members if jitter]
        state = (self._count - 1, xp.ints(0), buffers, marks)
        return xp.loop(lambda now, *_: now >= 0, step, state)[2]

    def _settled(self, values: list[Array], old: list[Array]) -> Array:
        """While all entries rise, each must settle by itself, however small. Once one falls,
        rounding can keep it moving forever, so it is measured against the largest."""
        tolerance, each, overall, rising = self._limits.tolerance, [], [], []
        for ring, value, before in zip(self._rings, values, old, strict=True):
            change = value - ring.rebase(before, value)
            size = ring.magnitude(value)
            each.append(ops.all(ops.abs(change) <= tolerance * size))
            overall.append(ops.all(ops.abs(change) <= tolerance * _largest(size)))
            rising.append(ops.all(change >= 0))
        return ops.where(_all(rising), _all(each), _all(overall))

    def _stalled(
        self,
        values: list[Array],
        old: list[Array],
        marked: list[Array],
        tries: Array,
        jitter: float,
    ) -> tuple[Array, list[Array]]:
        """Whether coarse products alone keep the values moving, and the values to mark.

        Values are marked whenever the tries have doubled. They have stalled if, just before the
        next mark, they are close to both the last try and the last mark. Those that only rise come
        to rest by themselves. Two tries are examined, as a value may rise and fall by turns.
        """
        near, falling = [], []
        for ring, value, before, mark in zip(self._rings, values, old, marked, strict=True):
            change, drift = (value - ring.rebase(x, value) for x in (before, mark))
            bound = jitter * _largest(ring.magnitude(value))
            near.append(ops.all(ops.maximum(ops.abs(change), ops.abs(drift)) <= bound))
            falling.append(ops.any(change < 0))
        doubled, almost = (ops.convert_to_tensor(2**30 % (tries + n) == 0) for n in (1, 2))
        due = ops.logical_and(ops.logical_or(doubled, almost), tries >= _FEWEST_TRIES)
        marked = [ops.where(doubled, *pair) for pair in zip(values, marked, strict=True)]
        return _all([due, ops.any(ops.stack(falling)), *near]), marked

    def _count_try(self, settled: Array, tries: Array, values: list[Array], what: str) -> tuple:
        """Whether to move on, as 0 or 1, and the number of tries in this round."""
        done = xp.ints(ops.cast(settled, "int32"))
        tries = (tries + 1) * (1 - done)
        (kind, _), p, *_ = self._holes[0]
        clause, limit = self._graph.kinds[kind].products[p].rule.clause, self._limits.iterations
        finite = _all([ops.all(ops.isfinite(value)) for value in values])
        error = clause.error(
            f"{what}the cyclic equations of {clause.predicate} diverge, or do not settle within "
            f"the limit iterations={limit}. Make the weights round the cycle smaller, or bound the "
            "values with operator(min1). If they only settle slowly, pass "
            "limits=tp.Limits(iterations=...)."
        )
        xp.require(ops.logical_and(finite, tries < limit), error)
        return done, tries

    def _backward(self, solution: list[Array], gradients: list[Array]) -> list[Array]:
        """Adds to each item's gradient what its callers pass down."""
        cyclic = self._cyclic

        def step(now: Array, tries: Array, pending: list[Array], totals: list[Array]) -> tuple:
            span = (now, now + 1)
            items = [self._items(kind, span) for kind in self._kinds]
            own = [xp.take(buffer, ids) for buffer, ids in zip(pending, items, strict=True)]
            like = [xp.take(buffer, ids) for buffer, ids in zip(solution, items, strict=True)]

            def values(children: list[Array]) -> list[Array]:
                return self._rebased(self._apply(span, children), like)

            passed = xp.pull_back(values, self._children(solution, span), own)
            pending = list(pending)
            if cyclic:
                totals = [xp.add_rows(*part) for part in zip(totals, items, own, strict=True)]
                parts = zip(pending, items, own, strict=True)
                pending = [xp.set_rows(buffer, ids, ops.zeros_like(x)) for buffer, ids, x in parts]
            for (n, places), gradient in zip(self._places(span), passed, strict=True):
                pending[n] = xp.add_rows(pending[n], places, gradient)
            if not cyclic:
                return now + 1, tries, pending, totals
            left, sums = (
                [xp.take(*part) for part in zip(b, items, strict=True)] for b in (pending, totals)
            )
            scale = ops.max(ops.stack([_largest(ops.abs(x)) for x in sums]))
            small = _all([ops.all(ops.abs(x) <= self._limits.tolerance * scale) for x in left])
            done, tries = self._count_try(small, tries, left, "the gradients of ")
            return now + done, tries, pending, totals

        if not self._holes:
            return gradients
        totals = [ops.zeros_like(gradient) for gradient in gradients] if cyclic else []
        state = (xp.ints(0), xp.ints(0), list(gradients), totals)
        _, _, pending, totals = xp.loop(lambda now, *_: now < self._count, step, state)
        return [a + b for a, b in zip(pending, totals, strict=True)] if cyclic else pending


def _product_error(dtype: str) -> float:
    """The relative error with which this device reads the factors of a matrix product.

    It is zero on a CPU. Recent NVIDIA GPUs keep 10 bits of a float32, in the mode called TF32.
    """
    if dtype != "float32":
        return 0.0
    factors = np.linspace(1, 1.1, 64 * 64, dtype=dtype).reshape(64, 64)
    with xp.at_once():
        pair = (ops.convert_to_tensor(x) for x in (factors, np.eye(64, dtype=dtype)))
        error = np.abs(ops.convert_to_numpy(ops.einsum("ij,jk->ik", *pair)) - factors).max()
    return float(error) if error > 1e-6 else 0.0


def _all(conditions: list[Array]) -> Array:
    return ops.all(ops.stack(conditions))


def _largest(array: Array) -> Array:
    return ops.max(ops.pad(ops.reshape(array, [-1]), [(0, 1)]))
