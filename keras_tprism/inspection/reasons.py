"""The chains of facts that contribute most to a goal's score, found by experiment.

The model scores the goal on each likely chain alone, which is cheap since that graph is tiny. The
best of those are then taken out of the whole graph, one in each row of a batch.
"""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import permutations
from typing import TypeAlias

import numpy as np
from keras import ops

from keras_tprism.equations.form import fact_axis
from keras_tprism.errors import JoinTooLarge, TPrismError
from keras_tprism.inspection.chains import Chain, named
from keras_tprism.inspection.links import Link, Links
from keras_tprism.inspection.walks import FactGraph, Walk
from keras_tprism.logic.graph import Ints
from keras_tprism.logic.vocabulary import inverse
from keras_tprism.program import CompiledProgram
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.executable import Executable

_WALKS = 64  # For each answer, at least so many are tried alone, if there are that many.
_FACTS_A_TRIAL = 128  # A batch costs some operations for each fact that one of its rows hides.
_NOISE = 1e-5

Facts: TypeAlias = frozenset[tuple[str, tuple[int, ...]]]  # Each as its name and its ids.


class Reasons:
    """Explains the values of one slot of the goal, as ranking scores them."""

    def __init__(self, executable: Executable, slot: int) -> None:
        self._executable, self._slot = executable, slot
        self._program = program = executable.program
        if not program.equations.graph.joins:
            why = f"its facts are searched by Prolog: {program.fallback}"
            raise TPrismError(
                "Only a program whose facts are joined has chains of facts, as paths.pl has. "
                "In Python, layer.explain(goal) gives the best proofs of any other. In "
                f"{program.source.name}, {why if program.fallback else 'no facts are joined.'}"
            )
        _warn_of_minima(program)
        turned = program.declarations.inverse and slot == program.goal.columns[0]
        first, _, last = program.goal.columns[:3] if turned else (slot, slot, slot)
        self._slots = {first: last, last: first}  # Subjects are scored as objects of the inverse.
        links = _links(program, last)
        self._graphs = {ends: FactGraph(program.equations, x) for ends, x in links.items()}
        self._names = {step.relation for link in links.values() for step in link.steps}
        self._inverses: dict[str, list[int]] = {}
        for name in self._names.intersection(program.declarations.inverted):
            relations = program.layout.vocabularies[fact_axis(name, 1)]
            self._inverses[name] = relations.ids([*map(inverse, relations.symbols or ())]).tolist()

    def of(self, row: Ints, count: int) -> list[Chain]:
        """The `count` best chains for an encoded row. Those that lower its score are left out."""
        walks = self._walks(row, max(_WALKS, 4 * count))
        if not walks:
            return []
        trials = [self._alone(row, some) for some in _in_trials(list(walks))]
        empty, alone = trials[0][0], np.concatenate([scores[1:] for scores in trials])
        gains = _rise(empty, alone)
        # A chain that does nothing alone only shares a fact with one that does, if there is one.
        followed = np.flatnonzero(gains) if gains.any() else np.arange(len(gains))
        best = followed[np.argsort(-alone[followed], kind="stable")][: count + 3]
        chosen = [list(walks)[n] for n in best]
        scores = self._scores(self._executable, row, [frozenset(), *chosen])
        drops = _rise(scores[1:], scores[0])
        chains = [
            named(self._program, walks[facts], float(drop), float(gain))
            for facts, drop, gain in zip(chosen, drops, gains[best], strict=True)
        ]
        helpful = (chain for chain in chains if chain.contribution > 0)
        return sorted(helpful, key=lambda chain: -chain.contribution)[:count]

    def _walks(self, row: Ints, most: int) -> dict[Facts, Walk]:
        program, found = self._program, dict[Facts, Walk]()
        ids = dict(zip(program.goal.columns, row.tolist(), strict=True))
        places = {
            slot: (program.vocabulary(slot)[0], ids[self._slots.get(slot, slot)]) for slot in ids
        }
        for (start, end), graph in self._graphs.items():
            last = None if end is None else places[end]
            for walk in graph.walks(places[start], last, most // len(self._graphs)):
                found.setdefault(frozenset(self._facts(walk)), walk)
        return found

    def _facts(self, walk: Walk) -> Iterator[tuple[str, tuple[int, ...]]]:
        for (name, *_), row in walk:
            ids = self._program.equations.facts[name][row].tolist()
            yield name, tuple(ids)
            if name in self._inverses:
                yield name, (ids[2], self._inverses[name][ids[1]], ids[0], *ids[3:])

    def _alone(self, row: Ints, chains: Sequence[Facts]) -> np.ndarray:
        """The score without any facts that chains are made of, and then with each chain's."""
        program, every = self._program, frozenset().union(*chains)
        tables = dict(program.equations.facts)
        for name in self._names:
            tables[name] = np.array(_of(name, every), np.int64).reshape(-1, tables[name].shape[1])
        small = replace(program, equations=replace(program.equations, facts=tables))
        hidden = [every, *(every - facts for facts in chains)]
        return self._scores(self._executable.running(small), row, hidden)

    def _scores(self, executable: Executable, row: Ints, hidden: Sequence[Facts]) -> np.ndarray:
        """The row's score without each set of facts."""
        table = ops.convert_to_tensor(np.tile(row, (len(hidden), 1)))
        answer = ops.convert_to_tensor(row[[self._program.goal.columns.index(self._slot)]])
        columns = {name: self._columns(name, hidden) for name in self._names}
        try:
            scores = executable.scores(
                table, self._slot, answer, hidden={name: x for name, x in columns.items() if x}
            )
        except JoinTooLarge:
            if len(hidden) == 1:
                raise
            halves = hidden[: len(hidden) // 2], hidden[len(hidden) // 2 :]
            return np.concatenate([self._scores(executable, row, half) for half in halves])
        return np.asarray(ops.convert_to_numpy(scores), np.float64)[:, 0]

    def _columns(self, name: str, hidden: Sequence[Facts]) -> list[list[Array]]:
        """As `Batch.hidden` takes them. A row with fewer than others has ids that match nothing."""
        rows, arity = [_of(name, x) for x in hidden], self._program.equations.facts[name].shape[1]
        ids = np.full((max(map(len, rows)), arity, len(rows)), -1, np.int32)
        for n, facts in enumerate(rows):
            ids[: len(facts), :, n] = np.reshape(facts, (-1, arity))
        return [[ops.convert_to_tensor(column) for column in fact] for fact in ids]


def _warn_of_minima(program: CompiledProgram) -> None:
    rules = (product.rule for kind in program.equations.kinds for product in kind.products)
    if rule := next((rule for rule in rules if rule.aggregate == "min"), None):
        warnings.warn(
            f"{rule.clause.head} takes a minimum, but reasons are the chains that raise a score "
            "most, and not those that a minimum chose. For shortest routes, multiply weights of "
            'exp(-length) under semiring="max".',
            stacklevel=4,
        )


def _links(program: CompiledProgram, answer: int) -> dict[tuple[int, int | None], Link]:
    """By their two slots, the chains to look for: between two entities, and if possible to the
    answer. Where facts link no two arguments, as in a convolution, those that start at each."""
    links, slots = Links(program.equations), program.goal.slots("lookup")
    linked = {ends: link for ends in permutations(slots, 2) if (link := links.between(*ends))}
    if not linked:
        return {(slot, None): link for slot in slots if (link := links.between(slot, None))}

    def merit(ends: tuple[int, int]) -> tuple[bool, bool]:
        return program.vocabulary(ends[0])[0] is program.vocabulary(ends[1])[0], ends[1] == answer

    best = max(linked, key=merit)
    return {best: linked[best]}


def _in_trials(chains: Sequence[Facts]) -> Iterator[list[Facts]]:
    trial: list[Facts] = []
    for facts in chains:
        if trial and len(facts.union(*trial)) > _FACTS_A_TRIAL:
            yield trial
            trial = []
        trial.append(facts)
    yield trial


def _of(name: str, facts: Collection[tuple[str, tuple[int, ...]]]) -> list[tuple[int, ...]]:
    return sorted(ids for own, ids in facts if own == name)


def _rise(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """`high - low`, or zero where that is only rounding. Logarithms may both be infinite."""
    with np.errstate(invalid="ignore"):
        return np.where(np.isclose(low, high, rtol=_NOISE, atol=0), 0.0, high - low)
