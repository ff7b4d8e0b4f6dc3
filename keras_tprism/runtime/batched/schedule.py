"""Finds the nodes and clause instances that a batch needs, from the goals downwards.

An item is a node for one row, `node * rows + row`. A node that depends on nothing in the row
counts as row 0, so the whole batch shares it.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, field

from keras_tprism.equations.form import Equations
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.batched.tables import Stratum, Tables


class LoadedTables:
    """`Tables` in the backend's memory."""

    def __init__(self, tables: Tables) -> None:
        self.strata, self.outputs, self.form = tables.strata, tables.outputs, tables.form
        self.mortal = tables.mortal
        self.by_kind = {kind: stratum for stratum in self.strata for kind in stratum.kinds}
        self._tables = {name: xp.Table(array) for name, array in tables.arrays.items()}

    def replace(self, tables: Tables) -> None:
        for name, array in tables.arrays.items():
            self._tables[name].replace(array)

    def holding(self, arrays: dict[tuple, Array]) -> LoadedTables:
        """The same form, with only these arrays."""
        other = copy(self)
        other._tables = {name: xp.Table(array) for name, array in arrays.items()}
        return other

    def array(self, *name: object) -> Array:
        return self._tables[name].array

    def at(self, ids: Array, *name: object) -> Array:
        return xp.take(self.array(*name), ids)

    def spans(self, ids: Array, *name: object) -> tuple[Array, Array]:
        return xp.spans(self.at(ids, *name), self.at(ids + 1, *name))


@dataclass(eq=False)
class Request:
    """Items that a caller needs. Once their kind is scheduled, `places` says where they lie."""

    items: Array
    places: Array = None


@dataclass(eq=False)
class Instances:
    """The instances of one product in a batch, ordered by the item that each adds to."""

    parents: Array
    ids: Array
    rows: Array
    children: dict[int, Request] = field(default_factory=dict)


class Schedule:
    """Attributes:
    counts: By kind, the number of its items.
    instances: By kind and product.
    rounds: By recursive kind, where each round's items start. A round calls only later ones.
    outputs: By kind of goal, the rows that have it and their items.
    """

    def __init__(self, equations: Equations, tables: LoadedTables, roots: Array) -> None:
        self._kinds, self._tables, self._rows = equations.kinds, tables, xp.length(roots) + 1
        self._requests: list[list[Request]] = [[] for _ in self._kinds]
        self._single = {stratum.kinds[0] for stratum in tables.strata if stratum.single}
        self._items: dict[int, Array] = {}
        self.counts: dict[int, Array] = {}
        self.instances: dict[tuple[int, int], Instances] = {}
        self.rounds: dict[int, Array] = {}
        self.outputs: dict[int, tuple[Array, Request]] = {}
        nodes = tables.at(roots, "root")
        kinds = xp.where(
            nodes >= 0, tables.at(xp.where(nodes >= 0, nodes, 0 * nodes), "kind"), nodes
        )
        for kind in tables.outputs:
            rows = xp.nonzero(kinds == kind)
            self.outputs[kind] = rows, self._request(kind, xp.take(nodes, rows), rows)
        for stratum in tables.strata:
            if stratum.recursive:
                self._recursive(stratum)
                continue
            (kind,) = stratum.kinds
            always = [tables.array("first", kind) * self._rows] if stratum.single else []
            self._expand(kind, self._place(kind, always))

    def located(self, kind: int) -> tuple[Array, Array]:
        """The node and the row of each of a kind's items."""
        return self._items[kind] // self._rows, self._items[kind] % self._rows

    def _request(self, kind: int, nodes: Array, rows: Array) -> Request:
        items = nodes * self._rows
        request = Request(items + rows if self._kinds[kind].slots else items)
        self._requests[kind].append(request)
        return request

    def _place(self, kind: int, first: list[Array]) -> Array:
        """The distinct items of a kind, those of `first` in front."""
        wanted = [*first, *(request.items for request in self._requests[kind])]
        items, places = xp.unique(xp.concat(wanted))
        start = xp.length(first[0]) if first else 0
        for request in self._requests[kind]:
            end = start + xp.length(request.items)
            request.places, start = places[start:end], end
        self.counts[kind], self._items[kind] = xp.length(items), items
        return items

    def _expand(self, kind: int, items: Array) -> None:
        tables = self._tables
        local, rows = tables.at(items // self._rows, "local"), items % self._rows
        for p, product in enumerate(self._kinds[kind].products):
            parents, ids = tables.spans(local, "starts", kind, p)
            instances = self.instances[kind, p] = Instances(parents, ids, xp.take(rows, parents))
            for f, factor in enumerate(product.factors):
                if factor.kind == "subgoal" and factor.source not in self._single:
                    nodes = tables.at(ids, "column", kind, p, f, 0)
                    instances.children[f] = self._request(factor.number, nodes, instances.rows)

    def _recursive(self, stratum: Stratum) -> None:
        """Always takes the highest level next, so nothing is met twice and none need be marked."""
        tables, rows = self._tables, self._rows

        def descend(pending: Array) -> tuple[Array, Array]:
            levels = tables.at(pending // rows, "level")
            highest = levels == xp.largest(levels)
            now, later = (xp.take(pending, xp.nonzero(mask)) for mask in (highest, ~highest))
            callers, edges = tables.spans(now // rows, "below starts")
            called = tables.at(edges, "below") * rows + xp.take(now % rows, callers)
            return now, xp.unique(xp.concat([later, called]))[0]

        wanted = xp.concat([r.items for kind in stratum.kinds for r in self._requests[kind]])
        start = xp.unique(tables.at(wanted // rows, "component") * rows + wanted % rows)[0]
        components, ends = xp.drain(descend, start)
        owners, members = tables.spans(components // rows, "member starts")
        nodes = tables.at(members, "member")
        found = nodes * rows + xp.take(components % rows, owners)
        starts, kinds, items = xp.concat([xp.ints([0]), ends]), tables.at(nodes, "kind"), {}
        for kind in stratum.kinds:
            own = xp.nonzero(kinds == kind)
            items[kind] = xp.take(found, own)
            self.rounds[kind] = xp.search(xp.take(owners, own), starts)
            self._expand(kind, items[kind])
        for kind in stratum.kinds:
            self._place(kind, [items[kind]])
