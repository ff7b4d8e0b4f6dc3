"""Sorts a graph's nodes into kinds and its instances into products: disjunction is a sum."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from keras_tprism.equations.bodies import Body, BodyReader
from keras_tprism.equations.constructs import align_attentions, check_cycles, stages_of
from keras_tprism.equations.form import Kind, Product, Structure
from keras_tprism.equations.naming import Naming
from keras_tprism.logic.graph import Graph, Ints, group

_ROUNDS = 32


class Grouping:
    """Visits each instance about once. Only a form not met before costs more than a look-up."""

    def __init__(self, graph: Graph, naming: Naming, reader: BodyReader, kinds: list[Kind]) -> None:
        self._graph, self._reader, self._kinds = graph, reader, kinds
        self._references = list(dict.fromkeys(naming.references))
        numbers = {reference: n for n, reference in enumerate(self._references)}
        self._name_forms = [numbers[reference] for reference in naming.references]
        self._node_kinds = [-1] * graph.size
        self._bodies: list[Body] = []
        self._body_numbers: dict[tuple[int, ...], int] = {}
        self._kind_numbers: dict[tuple, int] = {}
        self._sums: dict[tuple, int] = {}
        self._orders: dict[tuple[int, int], tuple[int, ...]] = {}
        self._instance_bodies = [0] * len(graph.heads)
        self._rule_ids, self._starts = graph.rule_ids.tolist(), graph.starts.tolist()
        self._operands = graph.operands.tolist()
        self._readers = [
            [
                (offset, self._node_kinds if offset in rule.children else self._name_forms)
                for offset in range(rule.offsets[-1])
            ]
            for rule in graph.rules
        ]

    def run(self, structure: Structure) -> Ints:
        """Fills the list of kinds, and returns each node's."""
        graph = self._graph
        check_cycles(graph, structure)
        stages = stages_of(graph, structure).tolist()
        written = np.array([rule.clause.order for rule in graph.rules], np.int64)[graph.rule_ids]
        by_head = np.lexsort((written, graph.heads)).tolist()
        ends = np.cumsum(np.bincount(graph.heads, minlength=graph.size)).tolist()
        starts = [0, *ends]
        components = structure.components
        order = np.lexsort((components, structure.levels[components])).tolist()
        sizes = np.bincount(components)[components].tolist()
        cyclic = structure.cyclic[components].tolist()
        position = 0
        while position < len(order):
            node = order[position]
            if cyclic[node]:
                members = order[position : position + sizes[node]]
                self._cycle({n: by_head[starts[n] : ends[n]] for n in members}, stages[node])
            else:
                self._node_kinds[node] = self._sum(by_head[starts[node] : ends[node]], stages[node])
            position += sizes[node]
        node_kinds = self._collect()
        align_attentions(self._kinds, self._reader.axes)
        return node_kinds

    def _body(self, instance: int) -> int:
        rule, start, operands = self._rule_ids[instance], self._starts[instance], self._operands
        key = (rule, *[forms[operands[start + offset]] for offset, forms in self._readers[rule]])
        number = self._body_numbers.get(key)
        if number is None:
            read = self._graph.rules[rule]
            parts = [
                form if offset in read.children else self._references[form]
                for offset, form in enumerate(key[1:])
            ]
            number = self._body_numbers[key] = len(self._bodies)
            self._bodies.append(self._reader.read(read, parts))
        self._instance_bodies[instance] = number
        return number

    def _sum(self, instances: list[int], stage: int, slots: frozenset[int] = frozenset()) -> int:
        """The kind of a node with these instances.

        Stages are kept apart, so that `top/3` never chooses among values of its own recursion.
        """
        numbers = tuple(dict.fromkeys([self._body(instance) for instance in instances]))
        kind = self._sums.get((numbers, stage, slots))
        if kind is None:
            first = self._bodies[numbers[0]]
            inputs = slots.union(*(self._bodies[n].slots for n in numbers))
            key = (first.rule.clause.predicate, first.result, first.result_axes, inputs)
            kind = self._kind_numbers.setdefault((*key, stage), len(self._kinds))
            self._sums[numbers, stage, slots] = kind
            if kind == len(self._kinds):
                self._kinds.append(Kind(*key))
            for number in numbers:
                self._orders[kind, number] = self._align(first, self._bodies[number])
        return kind

    def _align(self, first: Body, body: Body) -> tuple[int, ...]:
        axes = self._reader.axes
        if len(body.result) != len(first.result):
            if axes.guessing:
                return ()
            raise body.rule.clause.error(
                f"shape mismatch: this clause gives {body.rule.clause.predicate} the free indices "
                f"[{','.join(body.result)}], but the one at line {first.rule.clause.line} gives it "
                f"[{','.join(first.result)}]. The terms of a sum need the same shape; free/1 "
                "sets a clause's indices."
            )
        by_name = set(body.result) == set(first.result)
        order = tuple(map(body.result.index, first.result if by_name else body.result))
        for axis, position in zip(first.result_axes, order, strict=True):
            axes.join(axis, body.result_axes[position], body.rule.clause)
        return order

    def _cycle(self, members: dict[int, list[int]], stage: int) -> None:
        """Starts each node from its first proof, then lets the names of the indices settle."""
        for node, instances in members.items():
            self._node_kinds[node] = self._sum([min(instances)], stage)
        slots: frozenset[int] = frozenset()
        for _ in range(_ROUNDS):
            changed = False
            for node, instances in members.items():
                kind = self._sum(instances, stage, slots)
                changed |= kind != self._node_kinds[node] or self._kinds[kind].slots != slots
                self._node_kinds[node], slots = kind, self._kinds[kind].slots
            if not changed:
                return
        if not self._reader.axes.guessing:
            clause = self._bodies[self._instance_bodies[instances[0]]].rule.clause
            raise clause.error(
                f"the indices of {clause.predicate} change each time round its cycle. Name them "
                "with subgoal/2 in the recursive call."
            )

    def _collect(self) -> Ints:
        """Drops the kinds that only a cycle's early rounds used, and makes the products."""
        # The order is fixed by their form alone, so more goals of the same forms leave it as it is.
        keys = {n: (*key[:3], sorted(key[3]), key[4]) for key, n in self._kind_numbers.items()}
        used = sorted(set(self._node_kinds), key=keys.__getitem__)
        numbers = {old: new for new, old in enumerate(used)}
        node_kinds = np.array([numbers[old] for old in self._node_kinds], np.int64)
        self._kinds[:] = [self._kinds[old] for old in numbers]
        count = len(self._bodies)
        pairs = node_kinds[self._graph.heads] * count + np.array(self._instance_bodies, np.int64)
        distinct, inverse = np.unique(pairs, return_inverse=True)
        for pair, instances in zip(distinct.tolist(), group(inverse, len(distinct)), strict=True):
            kind, number = divmod(pair, count)
            body = self._bodies[number]
            factors = tuple(
                replace(f, source=numbers[f.source]) if f.kind == "subgoal" else f
                for f in body.factors
            )
            by_head = instances[np.argsort(self._graph.heads[instances], kind="stable")]
            order = self._orders[used[kind], number]
            self._kinds[kind].products.append(
                Product(body.rule, factors, body.axes, body.free, body.result, order, by_head)
            )
        for kind_ in self._kinds:
            kind_.products.sort(key=lambda p: (p.rule.clause.order, repr((p.rule, p.factors))))
        return node_kinds
