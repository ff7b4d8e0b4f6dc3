"""From the rows of a batch, and the candidates for an argument, to the goals' values.

What no fact bears on is computed as it would be without facts: by row and by candidate, in matrix
products. The other clauses are joined, and their sparse results are put in their places.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from operator import mul

from keras import ops

from keras_tprism.equations.form import Equations, fact_axis
from keras_tprism.equations.join_graph import JoinBody, Node, Variable, nodes_of
from keras_tprism.equations.join_order import JoinOrder
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.batch import Batch, Opening
from keras_tprism.runtime.evaluator import Evaluation, Evaluator
from keras_tprism.runtime.joined.facts import Relation
from keras_tprism.runtime.joined.rows import RowJoins
from keras_tprism.runtime.operands import CANDIDATE, ROW, Operand, in_rows, labelled
from keras_tprism.runtime.operators import dropout_rate
from keras_tprism.runtime.products import merged, total
from keras_tprism.runtime.semirings import REAL, Real
from keras_tprism.runtime.sites import GroundSite, Picks

Slots = Mapping[Variable, int]  # For each parameter of a node, the goal's variable that it is.


class Joined(Evaluator):
    """For an acyclic graph that leaves its facts to the runtime."""

    in_rounds = False

    def __init__(self, equations: Equations) -> None:
        super().__init__(equations)
        bounds = equations.layout.bounds
        self.relations = {
            name: Relation(ids, [bounds[fact_axis(name, n)] for n in range(ids.shape[1])])
            for name, ids in equations.facts.items()
        }
        self.order, nodes = JoinOrder(equations.facts), nodes_of(equations)
        self.root, self.noisy = nodes[int(equations.roots[0])], _shared_noise(nodes)

    @classmethod
    def accepts(cls, equations: Equations) -> bool:
        return equations.graph.joins

    def start(self, batch: Batch) -> Evaluation:
        return JoinedEvaluation(batch, self)


def _shared_noise(nodes: Sequence[Node]) -> set[Node]:
    """The nodes at or above a dropout that some join reaches. They must be computed as relations,
    or a goal would have one mask there and another by row."""
    reached, noisy = set[Node](), set[Node]()
    ordered = sorted(nodes, key=lambda node: node.level)
    for node in reversed(ordered):
        joined = [body for body in node.bodies if node in reached or not body.simple]
        reached.update(call.node for body in joined for call in body.calls)
    for node in ordered:
        for body in node.bodies:
            own = node in reached and any(map(dropout_rate, body.product.rule.operators))
            if own or any(call.node in noisy for call in body.calls):
                noisy.add(node)
    return noisy


@dataclass(frozen=True)
class _Dense:
    """A value as a sum of parts. `proofs` counts them by row and candidate, or is None if there
    always is one."""

    parts: list[Operand]
    proofs: Callable[[], Array] | None


class JoinedEvaluation(Evaluation):
    def __init__(self, batch: Batch, evaluator: Joined) -> None:
        super().__init__(batch)
        self._evaluator = evaluator
        self._joins = RowJoins(batch, self.products, evaluator.order, evaluator.relations)
        self._values: dict[Hashable, _Dense] = {}

    def goals(self, ring: Real, opening: Opening | None) -> Operand:
        root = self._evaluator.root
        value = self.value(root, {slot: slot for slot in root.parameters}, ring, opening)
        return total(value.parts, ring, opening)

    def among_facts(self, name: str, opening: Opening) -> Array:
        """By row and candidate, whether the goal is one of these facts."""
        batch, columns = self.batch, self.batch.equations.goal.columns
        given = {n: xp.ints(batch.ids[x]) for n, x in enumerate(columns) if x != opening.slot}
        relation, width = self._evaluator.relations[name], opening.ids.size(CANDIDATE)
        if opening.whole:
            rows, places, index = relation.matches(given, xp.ints(batch.rows))
            found = xp.take(index.columns[columns.index(opening.slot)], places)
            count = xp.ints(batch.rows) * xp.ints(width)
            numbers = xp.placed(rows, rows * xp.ints(width) + found, count)
        else:
            ids, sizes = in_rows(opening.ids, opening.group_size, batch.rows), {ROW: batch.rows}
            flat = xp.ints(ops.reshape(ids.spread((ROW, CANDIDATE), sizes), [-1]))
            rows = xp.arange(xp.length(flat)) // xp.ints(width)
            facts = [xp.take(given[n], rows) if n in given else flat for n in range(len(columns))]
            numbers = relation.number_of(facts)
        return ops.reshape(ops.convert_to_tensor(numbers >= 0), (-1, width))

    def value(self, node: Node, slots: Slots, ring: Real, opening: Opening | None) -> _Dense:
        """A node whose arguments are the row's own, or the candidates."""
        opening = _reaching(opening, slots, node.parameters)
        key = (node, tuple(slots.items()), ring, opening)
        if key not in self._values:
            self._values[key] = self._sum(node, slots, ring, opening)
        return self._values[key]

    def _sum(self, node: Node, slots: Slots, ring: Real, opening: Opening | None) -> _Dense:
        indices, terms, joined = node.kind.indices, [], []
        for body in node.bodies:
            own = _reaching(opening, slots, body.variables)
            if (ring is REAL or node.pure) and self._is_dense(body, slots, own):
                terms.append(self._product(node, body, slots, ring, own))
            else:
                joined.append(body)
        if joined:
            array, proofs = self._joins.values(joined, slots, ring, opening)
            leading = (ROW, CANDIDATE) if opening else (ROW,)
            terms.append(_Dense([Operand(array, (*leading, *indices, *ring.tail))], proofs))
        parts = merged([part for term in terms for part in term.parts], ring, opening)
        counts = [term.proofs for term in terms if term.proofs]
        if node.total or len(counts) < len(terms):
            return _Dense(parts, None)
        return _Dense(parts, cache(lambda: sum(count() for count in counts)))

    def _is_dense(self, body: JoinBody, slots: Slots, opening: Opening | None) -> bool:
        noisy = self._evaluator.noisy if self.batch.training else ()
        if not body.pure and self.batch.ring_below(body.product, REAL) is not REAL:
            return False
        if not body.simple or any(call.node in noisy for call in body.calls):
            return False
        if body.pure or opening is None:
            return body.partly_pure
        return not self._joins.produces(body, slots, opening.slot)

    def _product(
        self, node: Node, body: JoinBody, slots: Slots, ring: Real, opening: Opening | None
    ) -> _Dense:
        product, products = body.product, self.products
        key = (body, tuple(slots.items()), ring, opening)
        if key in self._values:
            return self._values[key]
        children, counts = {}, []
        for call in body.calls:
            passed = {p: slots[variable] for p, variable in call.variables.items()}
            child = self.value(call.node, passed, self.batch.ring_below(product, ring), opening)
            own, here = call.node.kind.indices, product.factors[call.factor].indices
            children[call.factor] = [
                labelled(x.array, x.renamed(own, here).labels) for x in child.parts
            ]
            counts += [child.proofs] if child.proofs else []
        proofs = cache(lambda: reduce(mul, (x() for x in counts))) if counts else None
        below = (x for call in body.calls for x in call.node.operators)
        finite = self.batch.store.finite and not self.batch.operators.may_overflow(below)
        masked = proofs if product.rule.operators or (ring is REAL and not finite) else None
        if masked:  # No proof is zero, and not what an operator or an infinity makes of zero.
            children = {n: [self._where(masked(), x, 1, opening)] for n, x in children.items()}
        site = _RowSite(
            product, body.instance, self.batch.dtype, self.batch, slots, opening, children
        )
        parts = products.evaluate(products.gather(product, site, ring, opening), ring, opening)
        parts = [self._where(masked(), parts, 0, opening)] if masked else parts
        parts = [x.renamed(product.head, node.kind.indices) for x in parts]
        self._values[key] = _Dense(parts, proofs)
        return self._values[key]

    def _where(
        self, proofs: Array, parts: list[Operand], otherwise: float, opening: Opening | None
    ) -> Operand:
        value = total(parts, REAL, opening)
        value = in_rows(value, opening.group_size, self.batch.rows) if opening else value
        labels = (ROW, CANDIDATE, *(x for x in value.labels if x not in (ROW, CANDIDATE)))
        proved = Operand(proofs > 0, (ROW, CANDIDATE)).arranged(labels)
        array = ops.where(proved, value.arranged(labels), ops.cast(otherwise, value.array.dtype))
        if opening is None:
            return Operand(ops.squeeze(array, 1), (ROW, *labels[2:]))
        shape = [self.batch.rows, opening.ids.size(CANDIDATE), *value.sizes(labels[2:])]
        return Operand(ops.broadcast_to(array, shape), labels)


def _reaching(
    opening: Opening | None, slots: Slots, variables: Collection[Variable]
) -> Opening | None:
    return opening if opening and any(slots.get(v) == opening.slot for v in variables) else None


@dataclass(frozen=True)
class _RowSite(GroundSite):
    batch: Batch
    slots: Slots
    opening: Opening | None
    children: Mapping[int, list[Operand]]

    def variable(self, number: int) -> tuple[Operand, Hashable]:
        return self.batch.keys(self.slots[number], self.opening)

    def child(self, factor: int, ring: Real, picks: Picks) -> list[Operand]:
        return self.children[factor]
