"""Equations over facts, read as relations: each node has parameters, and each body conditions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, TypeAlias

from keras_tprism.equations.form import Equations, Kind, Product
from keras_tprism.logic.graph import Atom, parameter
from keras_tprism.logic.terms import Struct, Term

Variable: TypeAlias = int  # A placeholder's number. See `prolog/joins.pl`.

LookupKind: TypeAlias = Literal["fact", "same", "different"]
_TESTS: dict[str, LookupKind] = {"same": "same", "different": "different"}


@dataclass(frozen=True, eq=False)
class Lookup:
    """A fact, or a test that two symbols are the same or different. Both map from positions."""

    kind: LookupKind
    atom: Atom
    relation: str
    variables: Mapping[int, Variable]
    constants: Mapping[int, int]  # Ids. A symbol that has none is -1, and matches nothing.


@dataclass(frozen=True, eq=False)
class Call:
    """A subgoal. `variables` maps the callee's parameters to the caller's variables."""

    atom: Atom
    factor: int
    node: Node
    variables: Mapping[Variable, Variable]

    @cached_property
    def rivals(self) -> frozenset[Variable]:
        """The parameters among whose values a top chooses. They are always asked for open."""
        rival = self.atom.rival
        return frozenset(p for p, v in self.variables.items() if rival and v == rival.number)


Condition: TypeAlias = Lookup | Call


@dataclass(frozen=True, eq=False)
class JoinBody:
    """One way through a clause, with its counters worked out."""

    product: Product
    instance: int  # Its place among the product's instances.
    conditions: tuple[Condition, ...]

    @cached_property
    def calls(self) -> list[Call]:
        return [x for x in self.conditions if isinstance(x, Call)]

    @cached_property
    def variables(self) -> frozenset[Variable]:
        tensors = [x for x in self.product.factors if x.has_value]
        keys = {key.number for factor in tensors for key in factor.keys if key}
        return frozenset(keys.union(*(x.variables.values() for x in self.conditions)))

    @cached_property
    def simple(self) -> bool:
        """Whether it is a plain product of what its head determines: one instance a head."""
        passed = (v for call in self.calls for v in call.variables.values())
        return (
            not self.product.rule.construct
            and all(isinstance(x, Call) and x.atom.use == "factor" for x in self.conditions)
            and not any(parameter(0) < variable < 0 for variable in passed)
        )

    @cached_property
    def pure(self) -> bool:
        """Whether no fact bears on it, at any depth."""
        return self.simple and all(call.node.pure for call in self.calls)

    @cached_property
    def partly_pure(self) -> bool:
        """Whether plain products lead from it to a body that is pure."""
        below = (body for call in self.calls for body in call.node.bodies)
        return self.pure or (self.simple and any(body.partly_pure for body in below))


@dataclass(eq=False)
class Node:
    """A predicate with its counters worked out. Its value is a relation over `parameters`."""

    level: int  # Above that of each node that it calls.
    kind: Kind
    bodies: list[JoinBody] = field(default_factory=list)

    @cached_property
    def parameters(self) -> tuple[Variable, ...]:
        """Only those on which its value depends."""
        used = {variable for body in self.bodies for variable in body.variables}
        return tuple(sorted(v for v in used if not parameter(0) < v < 0))

    @cached_property
    def pure(self) -> bool:
        return all(body.pure for body in self.bodies)

    @cached_property
    def total(self) -> bool:
        """Whether it has a proof whatever its arguments are."""
        return any(map(is_total, self.bodies))

    @cached_property
    def repeatable(self) -> bool:
        """Whether it joins nothing itself, and has no operator with a parameter, as dropout has."""
        operators = (x for body in self.bodies for x in body.product.rule.operators)
        return all(body.simple for body in self.bodies) and all(
            isinstance(x, str) for x in operators
        )

    @cached_property
    def operators(self) -> frozenset[Term]:
        """Those that it applies, at any depth."""
        own = (body.product.rule.operators for body in self.bodies)
        below = (call.node.operators for body in self.bodies for call in body.calls)
        return frozenset().union(*own, *below)

    @cached_property
    def relations(self) -> frozenset[str]:
        """The facts that it reads, at any depth."""
        found = (
            x.node.relations if isinstance(x, Call) else {x.relation}
            for body in self.bodies
            for x in body.conditions
            if isinstance(x, Call) or x.kind == "fact"
        )
        return frozenset().union(*found)

    @cached_property
    def reads_inputs(self) -> bool:
        return any(
            any(factor.kind == "input" for factor in body.product.factors)
            or any(call.node.reads_inputs for call in body.calls)
            for body in self.bodies
        )


def is_total(body: JoinBody) -> bool:
    return body.simple and all(call.node.total for call in body.calls)


def _drops_out(node: Node) -> bool:
    operators = (x for body in node.bodies for x in body.product.rule.operators)
    return any(isinstance(x, Struct) and x.name == "dropout" for x in operators)


def nodes_of(equations: Equations) -> list[Node]:
    """The nodes of an acyclic graph, in its own order."""
    structure, heads = equations.structure, equations.graph.heads
    levels = structure.levels[structure.components].tolist()
    kinds = [equations.kinds[kind] for kind in equations.node_kinds]
    nodes = [Node(level, kind) for level, kind in zip(levels, kinds, strict=True)]
    instances = defaultdict(list)
    for product in (product for kind in equations.kinds for product in kind.products):
        for n, head in enumerate(heads[product.instances].tolist()):
            instances[head].append((product, n))
    for number in sorted(range(len(nodes)), key=levels.__getitem__):
        node = nodes[number]
        node.bodies = [
            JoinBody(product, n, tuple(_conditions(product, n, nodes)))
            for product, n in instances[number]
        ]
        _ = node.pure, node.total, node.relations, node.reads_inputs, node.operators  # From below.
    return nodes


def _conditions(product: Product, n: int, nodes: list[Node]) -> Iterator[Condition]:
    for f, factor in enumerate(product.factors):
        if factor.kind in ("fact", "test"):
            keys = list(enumerate(factor.keys))
            yield Lookup(
                "fact" if factor.kind == "fact" else _TESTS[factor.name],
                product.atom(f),
                factor.name,
                {at: key.number for at, key in keys if key},
                {at: int(product.columns[f][at][n]) for at, key in keys if not key},
            )
        elif factor.kind == "subgoal":
            node = nodes[int(product.columns[f][0][n])]
            passed = {variable: variable for variable in node.parameters}
            # Format version 1 has no calls: there a subgoal names the goal's own variables.
            if f and product.factors[f - 1].kind == "call":
                keys = list(enumerate(product.factors[f - 1].keys))
                passed = {parameter(at): key.number for at, key in keys if key}
                if _drops_out(node):  # Each ground goal has a mask, whatever its body reads.
                    node.parameters = tuple(sorted({*node.parameters, *passed}))
            yield Call(product.atom(f), f, node, {p: passed[p] for p in node.parameters})
