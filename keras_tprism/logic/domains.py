"""Which arguments of a program can meet, and which numbers the program writes there.

Prolog tells `10` from `10.0` and `'10'`, so a value must reach it in the form that it will meet.
Arguments are in one domain if a variable links them. Thus the `0` of a counter has no say in how
an entity named "0" is spelled.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from functools import lru_cache

from keras_tprism.data.numerals import number_of
from keras_tprism.logic.skimming import Group, Phrase, clauses
from keras_tprism.logic.terms import Term, Var

Place = Hashable  # A functor with an argument's position, a clause's variable, or a mere meeting.

_ARITHMETIC = {"is", "<", ">", "=<", ">=", "=:=", "=\\="}
_KEEPING_INTEGERS = _ARITHMETIC | {"+", "-", "*", "//", "mod", "rem", "div", "min", "max", "abs"}
_NOT_VALUES = {
    *("tensor", "vector", "matrix", "free", "operator", "aggregate"),
    *("set_index_range", "index_list", "write", "format"),
}
_INTEGERS_AT = {
    **dict.fromkeys(("between", "succ", "plus", "numlist"), (0, 1, 2)),
    **dict.fromkeys(("nth0", "nth1", "arg", "top"), (0,)),
    **dict.fromkeys(("length", "atom_length"), (1,)),
}
_NUMBERS = {"scalar", "sum_list", "sumlist", "max_list", "min_list"}
_TOTALS = {"sum", "max", "min", "max_member", "min_member"}  # The first three in aggregate_all.
_ORDERING = {"@<", "@>", "@=<", "@>=", "compare", "sort", "msort", "keysort", "setof"}
_TYPE_TESTS = {"atom", "atom_number", "float"}
_CALLING = {"call", "maplist", "include", "exclude", "partition", "convlist", "foldl"}
_LIBRARY = {
    *("member", "memberchk", "append", "select", "reverse", "last", "nth0", "nth1", "length"),
    *("sort", "msort", "list_to_set", "subtract", "findall", "bagof", "setof", "aggregate_all"),
    *("ground", "nonvar", "var", "atomic", "number", "integer", "is_list"),
    *("forall", "once", "not", "dif", "top", "attention"),
}
_TERMINALS = ("phrase", 1)


@dataclass(eq=False)
class Domain:
    """Attributes:
    written: The numbers, and the atoms that spell one, which the program has there.
    computed: Whether the program takes the values for numbers.
    counted: Whether it does arithmetic on them.
    inexact: Whether that may give floats.
    tested: Whether it asks for their type.
    ordered: Whether it sorts them as terms.
    """

    written: list[Term] = field(default_factory=list)
    computed: bool = False
    counted: bool = False
    inexact: bool = False
    tested: bool = False
    ordered: bool = False


class Domains:
    """The domains of some program texts, with facts of these names."""

    def __init__(self, texts: Iterable[str], facts: Iterable[str]) -> None:
        self._domains: dict[Place, Domain] = {}
        self._places: dict[Domain, list[Place]] = {}
        self._unknown_calls: list[list[Place]] = []
        self._atoms: set[str] = set(facts)
        program = [clause for text in texts for clause in clauses(text)]
        heads = (x for clause in program for x in clause.phrases[0].operands[:1])
        self._defined = {*facts, *(x.name for x in heads if isinstance(x, Group))}
        for self._clause, clause in enumerate(program):
            self._read(clause)
        for name in self._atoms & self._defined:
            for places in self._unknown_calls:
                for position, place in enumerate(places):
                    self._link(place, (name, position))

    def of(self, name: str, position: int) -> Domain:
        """The domain of an argument of a predicate or a compound term."""
        return self._domains.get((name, position)) or Domain()

    def _at(self, place: Place) -> Domain:
        if place not in self._domains:
            self._domains[place] = Domain()
            self._places[self._domains[place]] = [place]
        return self._domains[place]

    def _link(self, one: Place, other: Place) -> None:
        small, large = sorted((self._at(one), self._at(other)), key=lambda x: len(self._places[x]))
        if small is large:
            return
        large.written += small.written
        large.computed |= small.computed
        large.counted |= small.counted
        large.inexact |= small.inexact
        large.tested |= small.tested
        large.ordered |= small.ordered
        self._domains.update(dict.fromkeys(self._places[small], large))
        self._places[large] += self._places.pop(small)

    def _read(self, clause: Group) -> None:
        is_grammar = clause.bracket == "-->"
        for head in clause.phrases[0].operands[:1] if is_grammar else ():
            name, arity = (head.name, len(head.phrases)) if isinstance(head, Group) else (head, 0)
            self._link((name, arity), _TERMINALS)
            self._link((name, arity + 1), _TERMINALS)
        for phrase in clause.phrases:
            self._phrase(phrase, _TERMINALS if is_grammar else None)

    def _phrase(self, phrase: Phrase, place: Place | None) -> None:
        """Without a place, the phrase is a goal."""
        if phrase.operators & _ARITHMETIC:
            place = object()
            self._expression(phrase, place)
            self._at(place).counted = True
            return
        if place is None and phrase.operators - {"\\+"}:
            place = object()
            self._at(place).ordered = bool(phrase.operators & _ORDERING)
        for operand in phrase.operands:
            if isinstance(operand, Group) and operand.name is not None:
                self._compound(operand.name, operand.phrases)
            elif isinstance(operand, Group):
                for inner in operand.phrases:
                    are_goals = operand.bracket == "{" or (
                        operand.bracket == "(" and inner.operators & {"=", "==", "\\=", "\\=="}
                    )
                    self._phrase(inner, None if are_goals else place)
            elif place is not None:
                self._leaf(operand, place)

    def _leaf(self, leaf: Term, place: Place) -> None:
        if isinstance(leaf, Var):
            if leaf.name != "_":
                self._link((self._clause, leaf), place)
        elif number_of(leaf) is not None:
            self._at(place).written.append(leaf)
        elif isinstance(leaf, str):
            self._atoms.add(leaf)

    def _expression(self, phrase: Phrase, place: Place) -> None:
        self._at(place).computed = True
        self._at(place).inexact |= not phrase.operators <= _KEEPING_INTEGERS | {"\\+"}
        for operand in phrase.operands:
            if isinstance(operand, Group):
                self._at(place).inexact |= operand.name not in (None, *_KEEPING_INTEGERS)
                for inner in operand.phrases:
                    self._expression(inner, place)
            elif isinstance(operand, Var):
                self._leaf(operand, place)
            else:
                self._at(place).inexact |= not isinstance(operand, int)

    def _compound(self, name: str, arguments: list[Phrase]) -> None:
        if name in ("values", "get_values", "msw"):
            for position, argument in enumerate(arguments):
                self._phrase(argument, ("msw", position))
        elif name in _NOT_VALUES and name not in self._defined:
            return
        elif name in self._defined or name == "phrase":
            for position, argument in enumerate(arguments):
                self._phrase(argument, (name, position))
        elif name == "subgoal":
            self._phrase(arguments[0], None)
        elif name in _CALLING:
            self._call(arguments[0], arguments[1:])
        else:
            self._built_in(name, arguments)

    def _built_in(self, name: str, arguments: list[Phrase]) -> None:
        """A library predicate or a term of data. Any of its arguments may meet."""
        shared = object()
        self._at(shared).computed, self._at(shared).ordered = name in _TOTALS, name in _ORDERING
        for position, argument in enumerate(arguments):
            if name in _NUMBERS or position in _INTEGERS_AT.get(name, ()):
                place = object()
                self._expression(argument, place)
                self._at(place).counted |= name not in _NUMBERS
            elif name in _TYPE_TESTS:
                place = object()
                self._phrase(argument, place)
                self._at(place).tested |= position == 0
            else:
                self._phrase(argument, shared)
                if name not in _LIBRARY:  # A term of data meets the others of its name.
                    self._link(shared, (name, position))

    def _call(self, closure: Phrase, arguments: list[Phrase]) -> None:
        places: list[Place] = [object() for _ in arguments]
        for argument, place in zip(arguments, places, strict=True):
            self._phrase(argument, place)
        called = closure.operands[0] if closure.operands else None
        if ">>" in closure.operators and isinstance(called, Group):
            for parameter, place in zip(called.phrases, places, strict=False):
                self._phrase(parameter, place)
            self._phrase(Phrase(closure.operands[1:]), None)
        elif isinstance(called, Group | str):
            self._phrase(closure, None)
            name, given = (
                (called, 0) if isinstance(called, str) else (called.name, len(called.phrases))
            )
            for position, place in enumerate(places, given):
                self._link(place, (name, position))
        else:
            self._unknown_calls.append(places)


@lru_cache(maxsize=8)
def domains_of(texts: tuple[str, ...], facts: tuple[str, ...]) -> Domains:
    return Domains(texts, facts)
