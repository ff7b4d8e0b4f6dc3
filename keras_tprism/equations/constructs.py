"""Where a searched graph may hold `aggregate/1`, `attention/1` and `top/3`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from keras_tprism.equations.axes import Axes
from keras_tprism.equations.form import Factor, Kind, Structure
from keras_tprism.logic.graph import Graph, Ints, Rule, group


def check_cycles(graph: Graph, structure: Structure) -> None:
    """A cycle is iterated from zero, which is sound for sums but not for a choice or a share."""
    components = structure.components
    for rule, instances in zip(graph.rules, graph.by_rule, strict=True):
        for atom, offset in zip(rule.atoms, rule.offsets, strict=False):
            name = _unsound_in_cycle(rule, atom.use) if atom.kind == "subgoal" else None
            if name is None:
                continue
            callees = graph.column(instances, offset)
            if (components[callees] == components[graph.heads[instances]]).any():
                raise rule.clause.error(
                    f"{name} is not supported inside a cycle, and here {atom.text} depends on the "
                    "goal that calls it. Bound the recursion with a counter, as in p(N,X) :- "
                    "N > 0, M is N-1, ..., p(M,Y)."
                )


def _unsound_in_cycle(rule: Rule, use: str) -> str | None:
    if use in ("top", "rivals"):
        return "top/3"
    if any(atom.use == "attention" for atom in rule.atoms):
        return "attention/1"
    return None if rule.aggregate == "sum" else f"aggregate({rule.aggregate})"


def check_semiring(graph: Graph) -> None:
    """For a layer whose semiring is not the real one."""
    for rule in graph.rules:
        if rule.construct:
            raise rule.clause.error(
                f'{rule.construct} is supported only under semiring="real". Use that, and '
                "operator(log) where you need a logarithm."
            )


def align_attentions(kinds: Sequence[Kind], axes: Axes) -> None:
    """The goals that share a softmax have one shape."""
    for kind in kinds:
        firsts: dict[int, tuple[Factor, list[str]]] = {}
        for product in kind.products:
            clause = product.rule.clause
            for f, factor in enumerate(product.factors):
                if factor.use != "attention":
                    continue
                atom = product.atom(f)
                own = [product.axes[index] for index in factor.indices]
                first, its_axes = firsts.setdefault(atom.site, (factor, own))
                order = aligned(first.indices, factor.indices)
                if len(set(order)) == len(set(first.indices)) and len(own) == len(its_axes):
                    for axis, index in zip(its_axes, order, strict=True):
                        axes.join(axis, product.axes[index], clause)
                elif not axes.guessing:
                    raise clause.error(
                        f"shape mismatch: in attention({atom.text}), some goals have the free "
                        f"indices [{','.join(first.indices)}] and others "
                        f"[{','.join(factor.indices)}]. A softmax needs one shape; free/1 sets a "
                        "clause's indices."
                    )


def aligned(first: tuple[str, ...], other: tuple[str, ...]) -> tuple[str, ...]:
    """Another goal's indices in the order of `first`: by name if they agree, else by position."""
    return first if set(first) == set(other) else other


def stages_of(graph: Graph, structure: Structure) -> Ints:
    """For each node, the most choices by `top/3` that lie on one way down from it."""
    links = [
        (graph.heads[instances], graph.column(instances, offset))
        for rule, instances in zip(graph.rules, graph.by_rule, strict=True)
        for atom, offset in zip(rule.atoms, rule.offsets, strict=False)
        if atom.use == "rivals"
    ]
    stages = np.zeros(len(structure.levels), np.int64)
    if links:
        callers, callees = zip(graph.edges, *links, strict=True)
        above, below = (structure.components[np.concatenate(x)] for x in (callers, callees))
        steps = np.arange(len(above)) >= len(callers[0])
        for edges in group(structure.levels[above], int(structure.levels.max()) + 1):
            np.maximum.at(stages, above[edges], stages[below[edges]] + steps[edges])
    return stages[structure.components]
