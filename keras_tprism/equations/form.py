"""Tensor equations: the one form between the search and the runtime.

Nodes of the explanation graph that have the same predicate, indices and inputs are one `Kind`.
A kind's value is a sum of `Product`s, and a product holds all its ground instances as columns.

Every axis has a name, such as `v#0` for the rows of the table `v`. Sizes and vocabularies are
kept by axis name, so they outlive any one graph.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from keras_tprism.limits import Limits
from keras_tprism.logic.columns import FactTable
from keras_tprism.logic.graph import Atom, Goal, Graph, Ints, Rule, Use, is_parameter
from keras_tprism.logic.terms import Slot, Term
from keras_tprism.logic.vocabulary import Vocabulary

# Given an operator and the sizes that it gets: how many last indices it removes, or the sizes
# that it gives, or None if that cannot be said yet. Raises ValueError if it does not apply.
OperatorShape = Callable[[Term, tuple[int | None, ...]], int | tuple[int, ...] | None]
ANY_SIZE = -1  # Among those sizes, one that differs from batch to batch.

InputAxis: TypeAlias = tuple[int, int]  # A dense input's slot, and an axis after the batch's.
# What a factor reads of a dense input: its values, as they are or as ids to be made one-hot; which
# positions are no padding, or the first or the last of them; or whether there is none.
View = Literal["values", "ids", "mask", "first", "last", "empty"]

Constant: TypeAlias = np.ndarray | sparse.csr_array

MAX_UNROLLED_INSTANCES = 128


def axis_of(tensor: str, position: int) -> str:
    return f"{tensor}#{position}"


def input_axis(variable: str, position: int) -> str:
    return axis_of(f"$in({variable})", position)


def ids_axis(variable: str) -> str:
    """The last axis of `onehot(in(X))`."""
    return axis_of(f"$ids({variable})", 0)


def kept_axes(before: Sequence[int | None], after: Sequence[int]) -> list[int]:
    """The axes that an operator leaves in place: those of any size, and a sequence's positions."""
    same = [n for n, (a, b) in enumerate(zip(before, after, strict=False)) if a == b]
    return [n for n in same if after[n] == ANY_SIZE or (n == 0 and before[1:] and after[1:])]


def slot_axis(slot: int) -> str:
    """The name under which a goal variable's vocabulary is kept."""
    return f"$slot#{slot}"


def fact_axis(relation: str, column: int) -> str:
    return axis_of(f"$fact({relation})", column)


def parameter_axis(predicate: str, number: int) -> str:
    return f"$parameter({predicate})#{-number}"


def variable_axis(rule: Rule, number: int) -> str:
    """The name of a placeholder's vocabulary, in a clause whose facts are joined."""
    if is_parameter(number):
        return parameter_axis(rule.clause.predicate, number)
    return slot_axis(number) if number >= 0 else f"$local{rule.clause.order}#{-number}"


@dataclass(frozen=True)
class Tensor:
    """A weight or a constant. A table's first `keys` axes are chosen by the keys in its name."""

    name: str
    pattern: Term  # The name in the program, with a variable for each key.
    keys: int
    rank: int
    joint: bool = False  # Whether several keys together name one row.
    constant: bool = False
    constraint: Term | None = None
    outcomes: tuple[Term, ...] | None = None

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(axis_of(self.name, n) for n in range(self.keys + self.rank))


@dataclass(frozen=True)
class Factor:
    """An operand of a product.

    `source` is a tensor's name, a relation's name, a dense input's slot or a subgoal's kind. Each
    of `keys` is a placeholder, or None where the instances say which symbol it is. A fact, a
    test, a call and a subgoal of any other `use` than factor or attention only decide which
    instances there are.
    """

    kind: Literal["tensor", "onehot", "input", "scalar", "subgoal", "fact", "test", "call"]
    source: str | int | None
    indices: tuple[str, ...]
    keys: tuple[Slot | None, ...]
    key_axes: tuple[str | None, ...]  # None for a switch's outcome, which is a position.
    offset: int
    use: Use = "factor"
    view: View = "values"
    shifts: tuple[int, ...] = ()  # By index, if any is not 0: -1 reads the position before.

    @property
    def name(self) -> str:
        """The source of a tensor or a relation."""
        assert isinstance(self.source, str)
        return self.source

    @property
    def number(self) -> int:
        """The source of a dense input or a subgoal."""
        assert isinstance(self.source, int)
        return self.source

    @property
    def read_indices(self) -> tuple[str, ...]:
        """Those that stand for axes of the source."""
        return self.indices[:-1] if self.view == "ids" else self.indices

    @property
    def shifted(self) -> dict[str, int]:
        return {x: steps for x, steps in zip(self.indices, self.shifts, strict=False) if steps}

    @property
    def has_value(self) -> bool:
        return self.kind not in ("fact", "test", "call") and self.use in ("factor", "attention")


@dataclass(frozen=True, eq=False)
class Product:
    """One clause body's einsum, with its operators, for all the instances that share its form."""

    rule: Rule
    factors: tuple[Factor, ...]
    axes: Mapping[str, str]  # The axis of each index.
    free: tuple[str, ...]  # What the einsum leaves.
    result: tuple[str, ...]  # What the operators leave.
    order: tuple[int, ...]  # For each of the kind's indices, its position in `result`.
    instances: Ints
    # For each factor: the ids of each ground key; a subgoal's nodes; or a scalar's numbers, and
    # then the same as mantissas and powers of two.
    columns: list[tuple[np.ndarray, ...]] = field(default_factory=list)
    along: dict[str, InputAxis] = field(default_factory=dict)  # The indices of sequences.

    @property
    def head(self) -> tuple[str, ...]:
        """`result`, in the order of the kind's indices."""
        return tuple(self.result[position] for position in self.order)

    def atom(self, factor: int) -> Atom:
        return self.rule.atoms[self.rule.offsets.index(self.factors[factor].offset)]


@dataclass(frozen=True, eq=False)
class Kind:
    predicate: str
    indices: tuple[str, ...]
    axes: tuple[str, ...]
    slots: frozenset[int]  # The goal's variables on which its values depend.
    products: list[Product] = field(default_factory=list)
    along: dict[str, InputAxis] = field(default_factory=dict)  # The indices of sequences.


@dataclass(frozen=True)
class Layout:
    """The tensors, sizes and symbols that a layer's weights are made for."""

    tensors: dict[str, Tensor] = field(default_factory=dict)
    sizes: dict[str, int] = field(default_factory=dict)
    vocabularies: dict[str, Vocabulary] = field(default_factory=dict)
    bounds: dict[str, int] = field(default_factory=dict)  # How many ids each vocabulary has.

    def shape(self, axes: tuple[str, ...]) -> tuple[int, ...]:
        return tuple(self.sizes[axis] for axis in axes)


@dataclass(frozen=True)
class Declarations:
    """What the user said beside the program."""

    ranges: Mapping[str, int]
    constants: Mapping[str, Constant]
    declared: Mapping[str, Vocabulary]
    constraints: Mapping[str, Term]
    facts: Mapping[str, FactTable]
    operator_shape: OperatorShape
    limits: Limits
    inverse: bool = False
    hide: str | None = None
    inverted: tuple[str, ...] = ()  # The facts that were given their inverses.
    # Along the last axis of constants, until symbols or outcomes have settled its order.
    labels: Mapping[str, list[Term]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Structure:
    """The order of a graph. Nodes on a common cycle share a component."""

    components: Ints
    levels: Ints  # By component: the longest way down to a leaf.
    cyclic: NDArray[np.bool_]  # By component: whether it holds a cycle.


@dataclass(frozen=True, eq=False)
class Equations:
    goal: Goal
    graph: Graph
    structure: Structure
    kinds: list[Kind]
    node_kinds: Ints
    roots: Ints
    layout: Layout
    facts: dict[str, Ints]  # The joined relations, as ids.
    missing: Exception | None  # What stands in the way of running them, if anything.
    # The axes that have no size in the layout, but that of an input's axis in each batch.
    unsized: dict[str, InputAxis] = field(default_factory=dict)
    sequences: dict[InputAxis, InputAxis] = field(default_factory=dict)  # See `sequences.align`.

    @cached_property
    def shifts(self) -> bool:
        """Whether some subgoal is read at another position, as in `subgoal(G,[t-1,i])`."""
        factors = (x for kind in self.kinds for product in kind.products for x in product.factors)
        return any(factor.kind == "subgoal" and factor.shifts for factor in factors)

    @cached_property
    def unlearned(self) -> list[str]:
        """The weights that no gradient reaches, as they only bear on what a `top/3` chooses."""
        left = set(self.node_kinds[self.roots[self.roots >= 0]].tolist())
        reached = set(left)
        while left:
            factors = (x for term in self.kinds[left.pop()].products for x in term.factors)
            new = {x.number for x in factors if x.kind == "subgoal" and x.has_value} - reached
            left, reached = left | new, reached | new
        by_kind = [
            {x.name for term in kind.products for x in term.factors if x.kind == "tensor"}
            for kind in self.kinds
        ]
        names = set[str]().union(*by_kind).difference(*(by_kind[n] for n in reached))
        return sorted(name for name in names if not self.layout.tensors[name].constant)

    @cached_property
    def root_kind(self) -> Kind | None:
        proved = self.roots[self.roots >= 0]
        return self.kinds[self.node_kinds[proved[0]]] if len(proved) else None
