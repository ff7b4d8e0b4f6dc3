"""Runs a graph that is the same for every row, node by node, as hand-written code would."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from keras import ops

from keras_tprism.equations.form import Kind, Product
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.call import Call, Opening
from keras_tprism.runtime.joins import FactIndex, Matches
from keras_tprism.runtime.operands import INSTANCE, ROW, Operand, labelled, select
from keras_tprism.runtime.products import Picks, Products, merged, total
from keras_tprism.runtime.semirings import Real


class Unrolled:
    """The values of one call. What an opened argument does not reach is computed once."""

    def __init__(self, call: Call, facts: dict[str, FactIndex], kept: dict[tuple, Any]) -> None:
        """`kept` holds, from call to call, the values that the program alone determines."""
        self.call, self.facts, self.products = call, facts, Products(call)
        self._kept = kept
        self._values: dict[tuple, list[Operand]] = {}
        self._instances = defaultdict(list)
        for kind in call.equations.kinds:
            for term in kind.products:
                for n, head in enumerate(call.equations.graph.heads[term.instances].tolist()):
                    self._instances[head].append((term, n))

    def output(self, ring: Real, opening: Opening | None = None) -> Operand:
        """The goal's value, under its own indices."""
        return total(self.value(int(self.call.equations.roots[0]), ring, opening), ring, opening)

    def kind(self, node: int) -> Kind:
        return self.call.equations.kinds[self.call.equations.node_kinds[node]]

    def value(self, node: int, ring: Real, opening: Opening | None) -> list[Operand]:
        kind = self.kind(node)
        if opening is not None and opening.slot not in kind.slots:
            opening = None
        if not kind.slots and all(map(_is_literal, kind.products)):
            key = node, ring, self.call.dtype
            if key not in self._kept:
                with xp.at_once():
                    self._kept[key] = self._sum(node, ring, None)
            return self._kept[key]
        if (node, ring, opening) not in self._values:
            self._values[node, ring, opening] = self._sum(node, ring, opening)
        return self._values[node, ring, opening]

    def _sum(self, node: int, ring: Real, opening: Opening | None) -> list[Operand]:
        parts, indices = [], self.kind(node).indices
        for term, n in self._instances[node]:
            names = [term.result[position] for position in term.order]
            parts += [x.renamed(names, indices) for x in self._term(term, n, ring, opening)]
        parts = merged(parts, ring, opening)
        if ring.tail and len(self._instances[node]) == 1:  # A sum keeps numbers in range.
            parts = [Operand(ring.add([parts[0].array]), parts[0].labels)]
        return parts

    def _term(self, term: Product, n: int, ring: Real, opening: Opening | None) -> list[Operand]:
        slots = {key.number for factor in term.factors for key in factor.keys if key}
        for factor in term.factors:
            if factor.kind == "subgoal":
                slots |= self.call.equations.kinds[factor.source].slots
        if opening is not None and opening.slot not in slots:
            opening = None
        if (term, n, ring, opening) not in self._values:
            matches = Matches(self.call, self.facts, term, n, opening) if term.joins else None
            body = self.products.gather(term, _Site(self, term, n, opening, matches), ring, opening)
            parts = self.products.evaluate(body, ring, opening)
            if matches is not None:
                parts = [matches.summed(total(parts, ring, None))]
            self._values[term, n, ring, opening] = parts
        return self._values[term, n, ring, opening]


def _is_literal(term: Product) -> bool:
    return not term.rule.operators and all(x.kind in ("onehot", "scalar") for x in term.factors)


@dataclass(frozen=True)
class _Site:
    graph: Unrolled
    term: Product
    instance: int
    opening: Opening | None
    matches: Matches | None

    def key(self, factor: int, position: int) -> tuple[Operand, Hashable]:
        slot = self.term.factors[factor].keys[position]
        if slot is None:
            ground = int(self.term.columns[factor][position][self.instance])
            return Operand(ops.convert_to_tensor(ground, "int32"), ()), ground
        if self.matches is not None:
            return Operand(self.matches.ids(slot.number), (INSTANCE,)), (self.matches, slot)
        if self.opening is not None and slot.number == self.opening.slot:
            return self.opening.ids, self.opening
        return Operand(self.graph.call.ids[slot.number], (ROW,)), slot

    def number(self, factor: int) -> Operand:
        number = float(self.term.columns[factor][0][self.instance])
        return Operand(ops.convert_to_tensor(number, self.graph.call.dtype), ())

    def rows(self) -> Operand | None:
        return None if self.matches is None else Operand(self.matches.rows, (INSTANCE,))

    def child(self, factor: int, ring: Real, picks: Picks) -> list[Operand]:
        node = int(self.term.columns[factor][0][self.instance])
        own, here = self.graph.kind(node).indices, self.term.factors[factor].indices
        parts = [
            labelled(part.array, part.renamed(own, here).labels)
            for part in self.graph.value(node, ring, self.opening)
        ]
        if self.matches is not None:
            parts = [select(part, self.matches.places()) for part in parts]
        return parts
