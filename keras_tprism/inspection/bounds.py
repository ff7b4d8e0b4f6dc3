"""For each entry of each goal, the highest and lowest value that one proof of it has."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Generic, TypeVar

import numpy as np
from keras import ops

from keras_tprism.equations.form import Equations, Factor, Product
from keras_tprism.limits import Limits
from keras_tprism.logic.graph import group
from keras_tprism.runtime.batch import Batch
from keras_tprism.runtime.batched.combining import attended, attends
from keras_tprism.runtime.batched.evaluator import Batched
from keras_tprism.runtime.operands import INSTANCE
from keras_tprism.runtime.semirings import LOG, REAL

Entry = tuple[int, ...]
Values = TypeVar("Values", float, np.ndarray)


@dataclass(frozen=True)
class Span(Generic[Values]):
    """Values from `low * exp(scale)` to `high * exp(scale)`: numbers, or arrays that broadcast.
    NaN means no proof."""

    high: Values
    low: Values
    scale: float
    ONE: ClassVar[Span]

    @classmethod
    def of(cls, value: Values) -> Span[Values]:
        return cls(value, value, 0.0)

    def __mul__(self, other: Span) -> Span:
        a, b, c, d = (x * y for x in (self.high, self.low) for y in (other.high, other.low))
        high, low = (
            np.maximum(np.maximum(a, b), np.maximum(c, d)),
            np.minimum(np.minimum(a, b), np.minimum(c, d)),
        )
        size = float(np.fmax.reduce(np.maximum(high, -low), axis=None))
        size = size if 0 < size < math.inf else 1.0
        return Span(high / size, low / size, self.scale + other.scale + math.log(size))

    def at_scale(self, scale: float) -> tuple[Values, Values]:
        factor = math.exp(min(self.scale - scale, 700))
        return self.high * factor, self.low * factor

    @property
    def rank(self: Span[float]) -> tuple[int, float]:
        """Sorts the span with the highest upper end first."""
        size = math.log(max(abs(self.high), 1e-320)) + self.scale
        return (0, -size) if self.high > 0 else (1, size)


Span.ONE = Span.of(1.0)


@dataclass(frozen=True)
class Choice:
    """A ground clause. `factors` has an axis for each of `indices`, and `head` are its goal's."""

    instance: int
    factors: np.ndarray
    indices: tuple[str, ...]
    head: int
    children: tuple[tuple[int, tuple[str, ...]], ...]


def choices_of(batch: Batch) -> dict[int, list[Choice]]:
    """By node, its ground clauses. One with an operator is a whole, with no subgoal to choose."""
    equations = batch.equations
    _require_single_proofs(equations)
    graph, ring = Batched(equations).start(batch), LOG if batch.ranged else REAL
    choices = defaultdict(list)
    for k, kind in enumerate(equations.kinds):
        terms = []
        for p, product in enumerate(kind.products):
            later = [] if attends(product) else [x.number for x in _calls(product).values()]
            body = graph.gather(k, p, ring, None, later)
            terms.append((body, graph.schedule.instances[k, p].parents))
        for p, (body, _) in enumerate(attended(terms, graph.schedule.counts[k])):
            product, calls = body.product, _calls(body.product)
            body = replace(
                body, operands={n: x for n, x in body.operands.items() if n not in calls}
            )
            head = product.head
            indices = tuple(dict.fromkeys((*head, *(i for f in calls.values() for i in f.indices))))
            value = graph.evaluate(body, ring, None if product.rule.operators else indices)
            ids = np.asarray(graph.schedule.instances[k, p].ids)
            sizes = dict(zip(product.axes, batch.shape(product.axes.values()), strict=True))
            spread = value.spread((INSTANCE, *indices, *ring.tail), {**sizes, INSTANCE: len(ids)})
            array = ops.convert_to_numpy(spread).astype(np.float64)
            array = array[..., 0] * np.exp2(array[..., 1]) if ring.tail else array
            factors = np.where(array == 0, np.nan, array)
            for n, own in zip(ids.tolist(), factors, strict=True):
                children = tuple(
                    (int(product.columns[f][0][n]), x.indices) for f, x in calls.items()
                )
                instance = int(product.instances[n])
                choice = Choice(instance, own, indices, len(head), children)
                choices[int(equations.graph.heads[instance])].append(choice)
    return choices


def _calls(product: Product) -> dict[int, Factor]:
    """The subgoals that a proof goes on to. An attention's share counts as the clause's factor."""
    factors = () if product.rule.operators else product.factors
    return {n: f for n, f in enumerate(factors) if f.kind == "subgoal" and f.use == "factor"}


def _require_single_proofs(equations: Equations) -> None:
    kinds = [int(equations.node_kinds[equations.roots[0]])]
    for kind in kinds:
        for product in equations.kinds[kind].products:
            if product.rule.aggregate != "sum":
                raise product.rule.clause.error(
                    f"aggregate({product.rule.aggregate}) combines all of this clause's instances, "
                    "so no one proof has a value of its own. Explain one of its subgoals, or see "
                    "the instances with layer.draw(goal)."
                )
            if any(factor.shifts for factor in _calls(product).values()):
                raise product.rule.clause.error(
                    "explain cannot follow a subgoal to another position. For the states of the "
                    "best proof, call tp.viterbi(layer, inputs)."
                )
            kinds += {factor.number for factor in _calls(product).values()}.difference(kinds)


class Bounds:
    def __init__(
        self, equations: Equations, choices: Mapping[int, list[Choice]], limits: Limits
    ) -> None:
        self._choices, self._clock = choices, 0
        self._spans: dict[int, Span[np.ndarray]] = {}
        self._ages: dict[int, np.ndarray] = {}
        structure = equations.structure
        members = group(structure.components, len(structure.levels))
        for component in np.argsort(structure.levels, kind="stable").tolist():
            nodes = members[component].tolist()
            for _ in range(limits.iterations):
                changed = [self._update(node) for node in nodes]
                if not structure.cyclic[component] or not any(changed):
                    break
            else:
                kind = equations.kinds[equations.node_kinds[nodes[0]]]
                raise kind.products[0].rule.clause.error(
                    f"{kind.predicate} has no best proof: another trip round its cycle always "
                    "gives a better one. Make the weights round the cycle at most 1."
                )

    def _of_choice(self, choice: Choice, fixed: Entry = ()) -> Span | None:
        """The bounds for each assignment of the choice's indices, the first ones `fixed`."""
        span = Span.of(choice.factors[fixed]) * Span.ONE
        grid = (*fixed, *np.indices(choice.factors.shape[len(fixed) :], sparse=True))
        for child, indices in choice.children:
            if child not in self._spans:
                return None
            below, places = (
                self._spans[child],
                tuple(grid[choice.indices.index(i)] for i in indices),
            )
            span = span * Span(below.high[places], below.low[places], below.scale)
        return span

    def _update(self, node: int) -> bool:
        found = [(c, s) for c in self._choices[node] if (s := self._of_choice(c)) is not None]
        found = [(choice, span) for choice, span in found if not np.isnan(span.high).all()]
        if not found:
            return False
        scale, highs, lows = max(span.scale for _, span in found), [], []
        for choice, span in found:
            summed = tuple(range(choice.head, len(choice.indices)))
            high, low = span.at_scale(scale)
            highs.append(np.fmax.reduce(high, axis=summed))
            lows.append(np.fmin.reduce(low, axis=summed))
        new = Span(np.asarray(np.fmax.reduce(highs)), np.asarray(np.fmin.reduce(lows)), scale)
        self._clock += 1
        if node not in self._spans:
            self._spans[node], self._ages[node] = new, np.full(new.high.shape, self._clock)
            return True
        # Only the end that is largest in size can grow for ever; the other may shrink towards zero.
        high, low = self._spans[node].at_scale(scale)
        slack = 1e-9 * np.maximum(new.high, -new.low)
        moved = (
            (new.high - high > slack)
            | (low - new.low > slack)
            | (np.isnan(high) != np.isnan(new.high))
        )
        self._spans[node], self._ages[node] = new, np.where(moved, self._clock, self._ages[node])
        return bool(moved.any())

    def at(self, node: int, entry: Entry) -> Span[float]:
        span = self._spans[node]
        return Span(float(span.high[entry]), float(span.low[entry]), span.scale)

    def age(self, node: int, entry: Entry) -> int:
        """When the entry got its bounds."""
        return int(self._ages[node][entry])

    def entries(self, node: int) -> list[Entry]:
        """Those that have a proof."""
        return _proved(self._spans.get(node))

    def options(
        self, node: int, entry: Entry
    ) -> Iterator[tuple[Choice, float, list[tuple[int, Entry]]]]:
        """Each way to prove an entry: the clause, its factor, and the subgoals' entries."""
        for choice in self._choices[node]:
            for rest in _proved(self._of_choice(choice, entry)):
                place = dict(zip(choice.indices, entry + rest, strict=True))
                below = [(child, tuple(place[i] for i in own)) for child, own in choice.children]
                yield choice, float(choice.factors[entry + rest]), below


def _proved(span: Span | None) -> list[Entry]:
    return [] if span is None else list(map(tuple, np.argwhere(~np.isnan(span.high)).tolist()))
