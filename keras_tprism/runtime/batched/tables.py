"""A graph as flat arrays, which a step reads to find the part that its batch needs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from keras_tprism.equations.form import Equations, Product
from keras_tprism.equations.ordering import adjacency, structure_of
from keras_tprism.logic.graph import Graph, Ints, group


@dataclass(frozen=True)
class Stratum:
    """Kinds that are evaluated together: one that does not call itself, or a recursive set."""

    kinds: tuple[int, ...]
    recursive: bool
    cyclic: bool  # Whether some ground goal depends on itself.
    single: bool  # Whether it is one node, the same for every row.


@dataclass(frozen=True, eq=False)
class Tables:
    """Two graphs with the same `form` differ only in `arrays`, so they can share a traced step."""

    strata: tuple[Stratum, ...]  # Callers before their subgoals.
    outputs: tuple[int, ...]  # The kinds of the goals.
    mortal: frozenset[int]  # The kinds whose goals `top/3` may leave without a proof.
    form: tuple
    arrays: dict[tuple, np.ndarray]


def tabulate(equations: Equations) -> Tables:
    graph, kinds, node_kinds = equations.graph, equations.kinds, equations.node_kinds
    components = equations.structure.components
    nodes = group(node_kinds, len(kinds))
    local = np.zeros(graph.size, np.int64)
    arrays: dict[tuple, np.ndarray] = {("root",): equations.roots, ("kind",): node_kinds}
    for k, (kind, members) in enumerate(zip(kinds, nodes, strict=True)):
        local[members] = np.arange(len(members))
        arrays["first", k] = members[:1]
        for p, product in enumerate(kind.products):
            heads = local[graph.heads[product.instances]]
            arrays["starts", k, p] = np.searchsorted(heads, np.arange(len(members) + 1))
            for f, columns in enumerate(product.columns):
                for position, column in enumerate(columns):
                    if column is not None:
                        arrays["column", k, p, f, position] = column
    arrays["local",] = local
    mortal = _tabulate_tops(equations, arrays)

    callers, callees = graph.edges
    order = structure_of(node_kinds[callers], node_kinds[callees], len(kinds))
    strata = []
    for members in sorted(
        group(order.components, len(order.levels)),
        key=lambda members: (-order.levels[order.components[members[0]]], members[0]),
    ):
        recursive = bool(order.cyclic[order.components[members[0]]])
        cyclic = any(equations.structure.cyclic[components[nodes[k]]].any() for k in members)
        single = not recursive and len(nodes[members[0]]) == 1 and not kinds[members[0]].slots
        strata.append(Stratum(tuple(members.tolist()), recursive, cyclic, single))

    # Within a stratum: the components that each one calls, and its nodes.
    count = len(equations.structure.levels)
    strata_of = order.components[node_kinds]
    inner = (strata_of[callers] == strata_of[callees]) & (
        components[callers] != components[callees]
    )
    below = adjacency(components[callers[inner]], components[callees[inner]], count)
    by_component = np.argsort(components, kind="stable")
    arrays["component",], arrays["level",] = components, equations.structure.levels
    arrays["below starts",] = below.indptr.astype(np.int64)
    arrays["below",] = below.indices.astype(np.int64)
    arrays["member starts",] = np.searchsorted(components[by_component], np.arange(count + 1))
    arrays["member",] = by_component

    outputs = tuple(np.unique(node_kinds[equations.roots[equations.roots >= 0]]).tolist())
    bodies = [[(p.rule, p.factors, p.order) for p in kind.products] for kind in kinds]
    heads_ = [(kind.indices, kind.axes, kind.slots) for kind in kinds]
    return Tables(tuple(strata), outputs, mortal, (strata, outputs, heads_, bodies), arrays)


def _tabulate_tops(equations: Equations, arrays: dict[tuple, np.ndarray]) -> frozenset[int]:
    """Adds the place of each rival among its own, also for the instances that need it to win."""
    graph, products = equations.graph, {}
    for k, kind in enumerate(equations.kinds):
        products.update({(k, p): product for p, product in enumerate(kind.products)})
    tops = [(k, p, *pair) for (k, p), product in products.items() for pair in tops_of(product)]
    if not tops:
        return frozenset()
    places, keys, instances = _places(graph), [], []
    contests = {products[k, p].factors[rivals].source for k, p, rivals, _ in tops}
    for (k, p), product in products.items():
        if k in contests:
            arrays["place", k, p] = places[product.instances]
            keys.append(graph.heads[product.instances] * graph.size + product.columns[0][0])
            instances.append(product.instances)
    pairs = np.concatenate(keys)
    order = np.argsort(pairs)
    pairs, places = pairs[order], places[np.concatenate(instances)[order]]
    for k, p, rivals, chosen in tops:
        columns = products[k, p].columns
        wanted = columns[rivals][0] * graph.size + columns[chosen][0]
        arrays["place", k, p, chosen] = places[np.searchsorted(pairs, wanted)]
    choosing = np.concatenate([graph.heads[products[k, p].instances] for k, p, _, _ in tops])
    return frozenset(np.unique(equations.node_kinds[graph.above(choosing)]).tolist())


def tops_of(product: Product) -> list[tuple[int, int]]:
    """For each `top/3`, two factors: the node of its rivals, and the goal that must be chosen."""
    return [(f, f + 1) for f, factor in enumerate(product.factors) if factor.use == "rivals"]


def _places(graph: Graph) -> Ints:
    """For each instance, how many of the same node come before it."""
    order = np.argsort(graph.heads, kind="stable")
    heads, places = graph.heads[order], np.empty_like(order)
    places[order] = np.arange(len(order)) - np.searchsorted(heads, heads)
    return places
