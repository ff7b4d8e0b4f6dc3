"""Chains of facts by name, as the user stored them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from keras_tprism.equations.form import fact_axis
from keras_tprism.inspection.walks import Move, Walk
from keras_tprism.logic.terms import Struct, Term, readable
from keras_tprism.logic.vocabulary import inverse
from keras_tprism.program import CompiledProgram


class Fact(NamedTuple):
    """A row of `facts[name]`. It is read `backwards` from a later argument to an earlier one."""

    name: str
    arguments: tuple[Term, ...]
    backwards: bool


@dataclass(frozen=True, repr=False)
class Chain:
    """Facts that lead to an answer, and what they do for its score.

    Attributes:
        text: Such as `ann -parent-> bob <-parent- cy`. An arrow points as its fact is stored.
        drop: How far the score falls without these facts.
        gain: How far it rises from no facts of their names to these alone.
    """

    text: str
    facts: tuple[Fact, ...]
    drop: float
    gain: float

    @property
    def contribution(self) -> float:
        """The mean of `drop` and `gain`. Of two chains that stand in for each other, neither has a
        drop; and chains that pass one vital fact all have its drop."""
        return (self.drop + self.gain) / 2

    def __repr__(self) -> str:
        return f"{self.text} ({self.contribution:+.4g})"


def named(program: CompiledProgram, walk: Walk, drop: float, gain: float) -> Chain:
    facts, words = [], list[str]()
    for move in walk:
        name, (arguments, start, end) = move.step.relation, _stored(program, move)
        facts.append(Fact(name, arguments, start > end))
        label = ",".join(str(x) for n, x in enumerate(arguments) if n not in (start, end))
        if not label or len(program.equations.facts) > 1 or {start, end} != {0, 2}:
            label = f"{name}({label})" if label else name
        words = words or [str(arguments[start])]
        words += [f"<-{label}-" if start > end else f"-{label}->", str(arguments[end])]
    return Chain(" ".join(words), tuple(facts), drop, gain)


def _stored(program: CompiledProgram, move: Move) -> tuple[tuple[Term, ...], int, int]:
    """A fact's arguments, and the positions between which it is read. An inverse is turned back."""
    name, start, end, _ = move.step
    symbols = []
    for column, number in enumerate(program.equations.facts[name][move.row].tolist()):
        held = program.layout.vocabularies[fact_axis(name, column)].symbols
        symbols.append(number if held is None else held[number])
    if name in program.declarations.inverted and isinstance(symbols[1], Struct):
        symbols[:3] = symbols[2], inverse(symbols[1]), symbols[0]
        start, end = ({0: 2, 2: 0}.get(at, at) for at in (start, end))
    return tuple(map(readable, symbols)), start, end
