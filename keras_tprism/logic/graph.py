"""The explanation graph, as the search found it."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph, csr_matrix

from keras_tprism.errors import ProgramError
from keras_tprism.logic.terms import Slot, Term

Ints = NDArray[np.int64]
Role = Literal["lookup", "dense", "structural", "label"]
AGGREGATES = ("sum", "mean", "max", "min", "std", "logsumexp")

# What a clause does with a subgoal. It multiplies by its value or by a softmax of it; it asks if
# that is among the `top` values of its `rivals`; or it asks only whether there is a proof.
Use = Literal["factor", "attention", "top", "rivals", "view", "absent"]

EMPTY = -1  # The id of an empty cell, which stands for the sum over all symbols.
_PARAMETERS = -1000


def parameter(position: int) -> int:
    """The number of the placeholder for a call's argument, counted from 1. See `joins.pl`."""
    return _PARAMETERS - position


def is_parameter(number: int) -> bool:
    return number < _PARAMETERS


@dataclass(frozen=True)
class Goal:
    """What a layer computes: a goal, its variables in order, and how the program uses each."""

    text: str
    variables: tuple[str, ...]
    roles: tuple[Role, ...]
    sketch: tuple[str, ...] | None  # The free indices, guessed from the clauses alone.
    summed: tuple[int, ...] = ()  # The lookups that a row may leave `EMPTY`.
    # The columns' labels in the first frame that `adapt` took by position.
    headings: tuple[str, ...] = field(default=(), compare=False)

    def slots(self, *roles: Role) -> list[int]:
        """The numbers of the variables that have one of these roles."""
        return [slot for slot, role in enumerate(self.roles) if role in roles]

    def shows(self, slot: int) -> bool:
        """Whether answers list a variable. One that starts with `_` is summed over."""
        return not self.variables[slot].startswith("_")

    @property
    def columns(self) -> list[int]:
        """The variables that are columns of data."""
        return self.slots("lookup", "structural", "label")


@dataclass(frozen=True)
class Clause:
    """A clause of the program, and where it stands."""

    order: int
    predicate: str
    head: str
    file: str
    line: int
    text: str

    def error(self, message: str) -> ProgramError:
        return ProgramError(message, self.file, self.line or None, self.text)


@dataclass(frozen=True)
class Atom:
    """A part of a clause body. An `msw` has two operands, its switch and outcome; others one.

    Where facts are joined, a `test` compares two placeholders, and a `call` lists those that are
    passed to the subgoal after it.
    """

    kind: Literal["tensor", "subgoal", "scalar", "msw", "fact", "test", "call"]
    text: str
    indices: tuple[str, ...] | None  # None where a subgoal keeps its own.
    literal: bool  # Whether the source spells it without variables.
    use: Use = "factor"
    site: int = 0  # Of an attention: its place in the source.
    keep: tuple[int, int] = (0, 0)  # Of a top: K in training, and elsewhere.
    rival: Slot | None = None  # Of a top over facts: its X.


@dataclass(frozen=True)
class Rule:
    """One way through a clause's body."""

    clause: Clause
    atoms: tuple[Atom, ...]
    operators: tuple[Term, ...]  # The outermost first.
    free: tuple[str, ...] | None
    guards: tuple[str, ...]
    aggregate: str = "sum"
    site: int = 0  # The place of aggregate/1 in the source. It spans the rules that pass it.

    @cached_property
    def construct(self) -> str | None:
        """What, if anything, makes its instances more than terms of a sum."""
        uses = {atom.use for atom in self.atoms}
        found = {
            "top/3": "top" in uses,
            "attention/1": "attention" in uses,
            f"aggregate({self.aggregate})": self.aggregate != "sum",
        }
        return next((name for name, holds in found.items() if holds), None)

    @cached_property
    def offsets(self) -> tuple[int, ...]:
        """Where each atom's operands start in an instance, and lastly their number."""
        return (0, *np.cumsum([1 + (atom.kind == "msw") for atom in self.atoms]).tolist())

    @cached_property
    def children(self) -> tuple[int, ...]:
        """The operands that are nodes. The others are names."""
        pairs = zip(self.atoms, self.offsets, strict=False)
        return tuple(offset for atom, offset in pairs if atom.kind == "subgoal")


@dataclass(frozen=True, slots=True)
class Name:
    """A tensor's name with what is declared of it, or a number."""

    term: Term
    shape: tuple[int, ...] | None = None
    constraint: Term | None = None
    outcomes: tuple[Term, ...] | None = None


def _no_ints() -> Ints:
    return np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class Graph:
    """Ground clause instances. Instance `n` adds a term to the node `heads[n]`.

    Its rule is `rules[rule_ids[n]]`, and its operands start at `operands[starts[n]]`. The first
    instance of a node comes after the first instance of each of its subgoals.
    """

    rules: tuple[Rule, ...] = ()
    names: tuple[Name, ...] = ()
    heads: Ints = field(default_factory=_no_ints)
    rule_ids: Ints = field(default_factory=_no_ints)
    operands: Ints = field(default_factory=_no_ints)
    labels: tuple[str, ...] = ()  # Each node's goal, if the search was asked for them.
    bodies: tuple[tuple[str, ...], ...] = ()  # Likewise, each instance's ground goals.

    @cached_property
    def size(self) -> int:
        """The number of nodes."""
        return int(self.heads.max(initial=-1)) + 1

    @cached_property
    def joins(self) -> bool:
        """Whether it leaves facts to the runtime."""
        return any(atom.kind == "fact" for rule in self.rules for atom in rule.atoms)

    @cached_property
    def only_switches(self) -> bool:
        """Whether its values are made of the choices of `msw` alone."""
        kinds = {atom.kind for rule in self.rules for atom in rule.atoms}
        plain = not any(rule.operators or rule.construct for rule in self.rules)
        return plain and "msw" in kinds and kinds.isdisjoint(("tensor", "scalar"))

    @cached_property
    def starts(self) -> Ints:
        widths = np.array([rule.offsets[-1] for rule in self.rules], np.int64)[self.rule_ids]
        return np.cumsum(widths) - widths

    @cached_property
    def by_rule(self) -> list[Ints]:
        """The instances of each rule."""
        return group(self.rule_ids, len(self.rules))

    def column(self, instances: Ints, offset: int) -> Ints:
        """One operand of several instances of the same rule."""
        return self.operands[self.starts[instances] + offset]

    @cached_property
    def _links(self) -> tuple[Ints, Ints]:
        """Each use of a subgoal: its instance, and its place in `operands`."""
        uses = [
            (instances, self.starts[instances] + offset)
            for rule, instances in zip(self.rules, self.by_rule, strict=True)
            for offset in rule.children
        ]
        instances, places = zip((_no_ints(), _no_ints()), *uses, strict=True)
        return np.concatenate(instances), np.concatenate(places)

    @property
    def edges(self) -> tuple[Ints, Ints]:
        """Each use of a subgoal, as the caller's node and the subgoal's."""
        instances, places = self._links
        return self.heads[instances], self.operands[places]

    def extended(self, other: Graph) -> Graph:
        """This graph with another after it. The other's node `n` becomes `self.size + n`."""
        rules, rule_ids = _merge(self.rules, other.rules)
        names, name_ids = _merge(self.names, other.names)
        is_node = np.zeros(len(other.operands), bool)
        is_node[other._links[1]] = True
        operands = other.operands + self.size
        operands[~is_node] = name_ids[other.operands[~is_node]]
        return Graph(
            rules,
            names,
            np.concatenate([self.heads, other.heads + self.size]),
            np.concatenate([self.rule_ids, rule_ids[other.rule_ids]]),
            np.concatenate([self.operands, operands]),
        )

    def check(self, roots: Ints) -> None:
        """Raises `ValueError` unless the arrays fit together. For a graph read from a file."""
        is_node = np.zeros(len(self.operands), bool)
        is_node[self._links[1]] = True
        ranges = [
            (self.heads, len(self.heads)),
            (self.rule_ids, len(self.rules)),
            (self.operands[is_node], self.size),
            (self.operands[~is_node], len(self.names)),
            (roots + 1, self.size + 1),
        ]
        if any(((ids < 0) | (ids >= bound)).any() for ids, bound in ranges):
            raise ValueError("the explanation graph refers to something that it does not hold")

    def above(self, nodes: Ints) -> NDArray[np.bool_]:
        """For each node, whether it needs one of `nodes`."""
        callers, callees = self.edges
        return _reached(callees, callers, nodes, self.size)

    def below(self, roots: Ints) -> tuple[Graph, Ints]:
        """The part that `roots` need, without failed attempts, and the roots' numbers in it."""
        needed = _reached(*self.edges, roots[roots >= 0], self.size)
        numbers = np.cumsum(needed) - 1
        kept = needed[self.heads]
        is_node = np.zeros(len(self.operands), bool)
        is_node[self._links[1]] = True
        inside = np.repeat(kept, np.diff(self.starts, append=len(self.operands)))
        operands, is_node = self.operands[inside], is_node[inside]
        operands[is_node] = numbers[operands[is_node]]
        name_ids, operands[~is_node] = np.unique(operands[~is_node], return_inverse=True)
        rule_ids, new_rule_ids = np.unique(self.rule_ids[kept], return_inverse=True)
        graph = Graph(
            tuple(self.rules[n] for n in rule_ids),
            tuple(self.names[n] for n in name_ids),
            numbers[self.heads[kept]],
            new_rule_ids,
            operands,
            tuple(label for label, keep in zip(self.labels, needed, strict=False) if keep),
            tuple(body for body, keep in zip(self.bodies, kept, strict=False) if keep),
        )
        return graph, np.append(numbers, -1)[roots]


def group(keys: Ints, count: int) -> list[Ints]:
    """For each key below `count`, the positions that hold it, in order."""
    bounds = np.cumsum(np.bincount(keys, minlength=count))
    return np.split(np.argsort(keys, kind="stable"), bounds)[:count]


def _reached(sources: Ints, targets: Ints, start: Ints, count: int) -> NDArray[np.bool_]:
    pairs = np.append(sources, np.full(len(start), count)), np.append(targets, start)
    links = csr_matrix((np.ones(len(pairs[0]), bool), pairs), shape=(count + 1, count + 1))
    reached = np.zeros(count + 1, bool)
    reached[csgraph.breadth_first_order(links, count, return_predecessors=False)] = True
    return reached[:count]


def _merge(old: tuple, new: tuple) -> tuple[tuple, Ints]:
    # `1` and `1.0` are equal in Python but not in Prolog, so the type is part of the key.
    def key(item: object) -> tuple:
        return item, type(getattr(item, "term", None))

    numbers = {key(item): n for n, item in enumerate(old)}
    merged = list(old)
    for item in new:
        if numbers.setdefault(key(item), len(merged)) == len(merged):
            merged.append(item)
    return tuple(merged), np.array([numbers[key(item)] for item in new], np.int64)
