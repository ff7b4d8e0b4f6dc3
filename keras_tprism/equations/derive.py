"""From an explanation graph to tensor equations."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from keras_tprism.equations.axes import Axes
from keras_tprism.equations.bodies import BodyReader
from keras_tprism.equations.form import (
    ANY_SIZE,
    Declarations,
    Equations,
    InputAxis,
    Kind,
    Layout,
    Structure,
    Tensor,
    input_axis,
    slot_axis,
)
from keras_tprism.equations.grouping import Grouping
from keras_tprism.equations.label_order import Disordered
from keras_tprism.equations.naming import Naming
from keras_tprism.equations.ordering import structure_of
from keras_tprism.equations.sequences import Shifts, align
from keras_tprism.equations.symbols import Symbols
from keras_tprism.errors import DataError, ProgramError, TPrismError
from keras_tprism.logic.graph import Goal, Graph, Ints
from keras_tprism.logic.terms import Term
from keras_tprism.logic.vocabulary import Vocabulary

FORGOTTEN_ADAPT = (
    "The layer has seen no data, so it does not know its symbols and weights. Call "
    "layer.adapt(frame) first, or pass vocabularies= if the data is already ids."
)


@dataclass(frozen=True)
class Known:
    """What a derivation starts from, besides the graph.

    Args:
        layout: The last layout. Its symbols keep their ids.
        weights: Whether weights exist for `layout`, so that its tensors must stay as they are.
        grow: Whether new symbols and tensors may be added.
        data: New symbols, by axis.
        inputs: The shapes of the dense inputs by slot, without the batch axis.
    """

    layout: Layout = field(default_factory=Layout)
    weights: bool = False
    grow: bool = True
    data: Mapping[str, Sequence[Term]] = field(default_factory=dict)
    inputs: Mapping[int, tuple[int | None, ...]] = field(default_factory=dict)


def derive(
    goal: Goal, graph: Graph, roots: Ints, declarations: Declarations, known: Known
) -> Equations:
    """Derives the equations. A fault is raised; what is merely not known yet is their `missing`."""
    structure = structure_of(*graph.edges, graph.size)
    fixed = known.layout if known.weights else Layout()
    naming = Naming(graph, declarations, fixed, goal.slots("dense"))
    if not known.grow:
        _refuse_new_weights(naming.tensors.values(), known.layout)
    hints: Mapping[str, int] = {}
    while True:  # An operator's result is known only once the sizes that go into it are.
        equations, guessing = _derive(
            goal, graph, roots, declarations, known, structure, naming, hints
        )
        found = equations.layout.sizes | dict.fromkeys(equations.unsized, ANY_SIZE)
        if not guessing or len(found) <= len(hints):
            return equations
        hints = found


def derive_in_order(
    goal: Goal, graph: Graph, roots: Ints, declarations: Declarations, known: Known
) -> tuple[Declarations, Equations]:
    """Also puts the constants that turn out to meet in one order."""
    while True:
        try:
            return declarations, derive(goal, graph, roots, declarations, known)
        except Disordered as fault:
            declarations = fault.mended(declarations)


def _refuse_new_weights(tensors: Iterable[Tensor], layout: Layout) -> None:
    for tensor in (x for x in tensors if not x.constant and x.name not in layout.tensors):
        held = layout.tensors.get(getattr(tensor.pattern, "name", ""))
        if tensor.keys and held and not held.keys:
            raise DataError(
                f"These goals read {tensor.name} by key, but the layer's own goal reads "
                f"{held.name} only as a whole. Make a layer with such a goal as its goal=."
            )
        raise DataError(
            f"These goals need the new weight {tensor.name}, which the layer does not have. Call "
            "layer.adapt(frame) with them first."
        )


def _derive(
    goal: Goal,
    graph: Graph,
    roots: Ints,
    declarations: Declarations,
    known: Known,
    structure: Structure,
    naming: Naming,
    hints: Mapping[str, int],
) -> tuple[Equations, bool]:
    axes, kinds, shifts = Axes(), list[Kind](), Shifts.of(goal, graph, declarations.ranges)
    reader = BodyReader(
        goal, declarations, naming.tensors, kinds, known.inputs, hints, axes, shifts
    )
    node_kinds = Grouping(graph, naming, reader, kinds).run(structure)
    outputs = [kinds[n] for n in np.unique(node_kinds[roots[roots >= 0]])]
    _join_outputs(outputs, axes)
    symbols = Symbols(graph, naming, kinds, axes)
    if outputs and outputs[0].axes and symbols.has_symbols(outputs[0].axes[-1]):
        for slot in goal.slots("label")[-1:]:
            axes.share_symbols(outputs[0].axes[-1], slot_axis(slot))
    symbols.learn(goal, declarations, known.layout, known.data, known.grow)
    unsized = _unsized(goal, known, naming, axes, symbols.vocabularies)
    layout, missing = _lay_out(
        unsized, declarations, known, naming, axes, symbols.vocabularies, kinds
    )
    if not len(roots):
        cure = " After set_facts or set_tensor, encode the rows again." * known.weights
        missing = TPrismError(FORGOTTEN_ADAPT + cure)
    elif not missing and axes.guessing:
        missing = TPrismError("The shapes of the layer's operators are known once it is built.")
    if not goal.slots("structural") and known.grow and not known.weights:
        for name in symbols.unused(goal, declarations):
            argument = "tensors" if name in declarations.constants else "vocabularies"
            raise ProgramError(
                f"{argument}= names {name!r}, which is no tensor, variable or index here. The "
                f"tensors are: {', '.join(layout.tensors)}."
            )
    symbols.fill_columns(layout)
    facts = symbols.fact_ids(declarations, layout)
    sequences = {} if axes.guessing else align(goal, kinds, axes)
    equations = Equations(
        goal, graph, structure, kinds, node_kinds, roots, layout, facts, missing, unsized, sequences
    )
    return equations, axes.guessing


def _join_outputs(outputs: list[Kind], axes: Axes) -> None:
    """The goals of one layer share its output, so they have one shape."""
    for kind in outputs[1:]:
        first, clause = outputs[0], kind.products[0].rule.clause
        if len(kind.axes) != len(first.axes) and not axes.guessing:
            raise clause.error(
                f"shape mismatch: some goals have the free indices [{','.join(kind.indices)}] and "
                f"others [{','.join(first.indices)}], but a layer's output has one shape."
            )
        for axis, position in zip(first.axes, output_order(first, kind), strict=False):
            axes.join(axis, kind.axes[position], clause)


def output_order(first: Kind, kind: Kind) -> list[int]:
    """For each index of the output, which is `first`'s, its position in another goal's value."""
    by_name = set(kind.indices) == set(first.indices)
    return [kind.indices.index(index) for index in (first.indices if by_name else kind.indices)]


def _unsized(
    goal: Goal, known: Known, naming: Naming, axes: Axes, vocabularies: Mapping[str, Vocabulary]
) -> dict[str, InputAxis]:
    """The axes whose size an input leaves open, and that no range, tensor or symbol needs."""
    needed = {axis for tensor in naming.tensors.values() for axis in tensor.axes}
    needed |= {axis for axis, vocabulary in vocabularies.items() if vocabulary.count is not None}
    unsized: dict[str, InputAxis] = {}
    for slot, shape in known.inputs.items():
        for n in range(len(shape)):
            axis = input_axis(goal.variables[slot], n)
            if axis in axes.places and not axes.size(axis) and needed.isdisjoint(axes.peers(axis)):
                unsized = dict.fromkeys(axes.peers(axis), (slot, n)) | unsized
    return unsized


def waits_for_adapt(equations: Equations) -> bool:
    return str(equations.missing).startswith(FORGOTTEN_ADAPT)


def why_no_symbols(declarations: Declarations, built: bool) -> str:
    empty = [name for name, table in declarations.facts.items() if not len(table.codes)]
    if not empty:
        return FORGOTTEN_ADAPT
    if not built:
        return f"{FORGOTTEN_ADAPT} Its facts {empty[0]!r} are empty, so they gave it no symbols."
    return (
        f"The facts {empty[0]!r} are empty, so the layer has no symbols to ask about. Give it "
        "some with layer.set_facts(name, frame)."
    )


def _lay_out(
    unsized: Collection[str],
    declarations: Declarations,
    known: Known,
    naming: Naming,
    axes: Axes,
    vocabularies: dict[str, Vocabulary],
    kinds: list[Kind],
) -> tuple[Layout, Exception | None]:
    """Finds the sizes that the clauses left open."""
    earlier = known.layout
    if known.weights:
        for tensor in earlier.tensors.values():
            for axis in tensor.axes:
                may_grow = known.grow and axis in vocabularies and vocabularies[axis].symbols
                if tensor.constant:
                    shape = declarations.constants[tensor.name].shape
                    axes.fix(axis, shape[tensor.axes.index(axis)], f"in tensors[{tensor.name!r}]")
                elif not may_grow:
                    axes.fix(axis, earlier.sizes[axis], f"in the weight {tensor.name}")
    missing: Exception | None = None
    for axis, vocabulary in vocabularies.items():
        size, count = axes.size(axis), vocabulary.count
        if count == 0 and _only_facts(axes.space(axis)):
            axes.fix(axis, size or 1, "while its facts are empty")
        elif count == 0:
            missing = TPrismError(why_no_symbols(declarations, known.weights))
        elif count and size is None:
            axes.fix(axis, count, "by its number of symbols")
        elif count and size and size < count and not axes.guessing:
            index, clause = _place(axes, axis)
            raise clause.error(
                f"the index {index} has the range {size}, but there are {count} symbols. Raise or "
                f"remove its range, as with index_ranges={{{index!r}: {count}}}."
            )
    sizes_by_index = defaultdict(set)
    for product in (product for kind in kinds for product in kind.products):
        for index, axis in product.axes.items():
            sizes_by_index[index].add(axes.size(axis))
    for axis, (index, clause) in axes.places.items():
        if axes.size(axis) is not None or axis in unsized:
            continue
        elsewhere = sizes_by_index[index] - {None}
        waits = axes.guessing or axes.of_input(axis)
        if known.weights and axis in earlier.sizes:
            axes.fix(axis, earlier.sizes[axis], "in the layer")
        elif len(elsewhere) == 1 and not waits and axis not in vocabularies:
            axes.fix(axis, min(filter(None, elsewhere)), f"where else {index} is used")
        elif axis in vocabularies and vocabularies[axis].count == 0:
            continue
        elif not waits and (shared := [n for x in axes.space(axis) if (n := axes.size(x))]):
            axes.fix(axis, min(shared), "by the positions that its keys share")
        else:
            missing = missing or clause.error(
                f"the index {index} has no range. Add `:- set_index_range({index}, N).`, or pass "
                f"index_ranges={{{index!r}: N}}."
            )
    every = {*axes.places, *(axis for t in naming.tensors.values() for axis in t.axes)}
    sizes = {axis: size for axis in sorted(every) if (size := axes.size(axis))}
    bounds = {}
    for axis, vocabulary in vocabularies.items():
        along = [sizes[peer] for peer in axes.space(axis) if peer in sizes]
        if vocabulary.count is not None or along:
            bounds[axis] = min(along) if vocabulary.count is None else vocabulary.count
    layout = Layout(naming.tensors, sizes, vocabularies, bounds)
    if not missing:
        _check_sizes(layout, kinds, declarations)
    return layout, missing


def _only_facts(space: set[str]) -> bool:
    """Whether facts give these axes their symbols, and no rows do."""
    return any(x.startswith("$fact") for x in space) and not any(
        x.startswith("$slot") for x in space
    )


def _place(axes: Axes, axis: str) -> tuple:
    places = [axes.places[peer] for peer in sorted(axes.peers(axis)) if peer in axes.places]
    return min(places, key=lambda place: " " in place[0])


def _check_sizes(layout: Layout, kinds: list[Kind], declarations: Declarations) -> None:
    limit = declarations.limits.tensor_size
    weights = [(t.name, t.axes) for t in layout.tensors.values() if not t.constant]
    for name, axes in weights + [(kind.predicate, kind.axes) for kind in kinds]:
        shape = [layout.sizes.get(axis, 1) for axis in axes]
        if math.prod(shape) > limit:
            raise ProgramError(
                f"{name} has the shape {shape}, which passes the limit tensor_size={limit}. Check "
                "its indices, or pass limits=tp.Limits(tensor_size=...)."
            )
