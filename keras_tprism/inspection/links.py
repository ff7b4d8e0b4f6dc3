"""How a program's facts can link the arguments of its goal, read from its join graph."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import permutations
from typing import NamedTuple

from keras_tprism.equations.form import Equations, variable_axis
from keras_tprism.equations.join_graph import Call, Condition, JoinBody, Node, Variable, nodes_of


class Step(NamedTuple):
    """From one column of a fact to another, in the facts that have the `constants` by column."""

    relation: str
    start: int
    end: int
    constants: tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Link:
    """Chains of at most `depth` of these steps. The program may follow only some of them."""

    steps: frozenset[Step] = frozenset()
    depth: int = 0

    def then(self, other: Link) -> Link:
        return Link(self.steps | other.steps, self.depth + other.depth)


_Route = tuple[Link, tuple[Variable, ...]]  # With the variables that it passes.


class Links:
    def __init__(self, equations: Equations) -> None:
        nodes = nodes_of(equations)
        self._root = nodes[int(equations.roots[0])]
        self._vocabularies = equations.layout.vocabularies
        self._known: dict[tuple[Node, Variable, Variable | None], Link | None] = {}
        for node in sorted(nodes, key=lambda node: node.level):
            for start, end in permutations((*node.parameters, None), 2):
                if start is not None:
                    links = (x for body in node.bodies for x in self._in_body(body, start, end))
                    self._known[node, start, end] = _either(links)

    def between(self, start: int, end: int | None) -> Link | None:
        """From one slot of the goal to another, or to anywhere. None if no fact leads there."""
        link = self._known.get((self._root, start, end))
        return link if link and link.depth else None

    def _in_body(self, body: JoinBody, start: Variable, end: Variable | None) -> list[Link]:
        conditions = tuple(x for x in body.conditions if x.atom.use != "absent")
        routes = list(self._routes(conditions, (Link(), (start,)), end))

        def symbols(variables: Iterable[Variable]) -> set[int]:
            axes = (variable_axis(body.product.rule, v) for v in variables)
            return {id(self._vocabularies.get(axis)) for axis in axes}

        # Two facts may share a relation as well as an entity. It is the entity that links them.
        ends = symbols([start] if end is None else [start, end])
        plain = [link for link, passed in routes if link.depth and symbols(passed) <= ends]
        return plain if plain and end is not None else [link for link, _ in routes]

    def _routes(
        self, conditions: tuple[Condition, ...], route: _Route, end: Variable | None
    ) -> Iterator[_Route]:
        link, passed = route
        if end in (None, passed[-1]):
            yield route
        for condition in conditions if passed[-1] != end else ():
            rest = tuple(x for x in conditions if x is not condition)
            for variable, more in self._crossings(condition, passed[-1]):
                if variable is None and end is None:
                    yield link.then(more), passed
                elif variable is not None and variable not in passed:
                    yield from self._routes(rest, (link.then(more), (*passed, variable)), end)

    def _crossings(
        self, condition: Condition, variable: Variable
    ) -> Iterator[tuple[Variable | None, Link]]:
        """The variables to which a condition leads from one. None is anywhere inside a subgoal."""
        places = condition.variables
        for start in (at for at, v in places.items() if v == variable):
            if isinstance(condition, Call):
                for inner in (*places, None):
                    if link := self._known.get((condition.node, start, inner)):
                        yield None if inner is None else places[inner], link
            elif condition.kind == "fact":
                constants = tuple(condition.constants.items())
                for end, other in places.items():
                    step = Step(condition.relation, start, end, constants)
                    yield other, Link(frozenset([step]), 1)
            elif condition.kind == "same":
                yield from ((other, Link()) for other in places.values())


def _either(links: Iterable[Link]) -> Link | None:
    found = list(links)
    if not found:
        return None
    return Link(frozenset().union(*(x.steps for x in found)), max(x.depth for x in found))
