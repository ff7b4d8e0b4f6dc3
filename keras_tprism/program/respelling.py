"""Puts the values that reach Prolog in the form in which the program and its facts hold them."""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import chain

from keras_tprism.data.numerals import number_of
from keras_tprism.logic import spelling, terms
from keras_tprism.logic.columns import Column, FactTable
from keras_tprism.logic.domains import Domain, Domains, domains_of
from keras_tprism.logic.graph import Goal, Ints
from keras_tprism.logic.terms import Struct, Term
from keras_tprism.prolog import Source

_DRESSED_NUMBER = re.compile(r"(?<=[\[,])(?:'(-?[0-9][-+.e0-9]*)'|(-?[0-9]+)\.0)(?=[,\]])")


class Speller:
    """The form of each value in one domain. The first form that a symbol comes in is kept."""

    def __init__(self, domain: Domain, held: Iterable[Sequence[Term]] = ()) -> None:
        self._domain, self._held = domain, [domain.written, *held]
        self._forms = spelling.forms_in(_leaves(chain.from_iterable(self._held)))

    @property
    def is_free(self) -> bool:
        """Whether nothing so far bears on the form of a value."""
        return not (self._forms or self._domain.tested)

    @cached_property
    def _numerals(self) -> dict[Term, list[Term]]:
        """By key in Python, the numbers and texts that are held: `10` and `10.0` share one."""
        found: dict[Term, list[Term]] = {}
        for value in _leaves(chain.from_iterable(self._held)):
            same = found.setdefault(value, [])
            if not any(type(x) is type(value) for x in same):
                same.append(value)
        return found

    @cached_property
    def _counts(self) -> bool:
        """Whether the program only does arithmetic that leaves integers integers."""
        domain = self._domain
        floats = any(isinstance(x, float) for x in domain.written)
        return domain.counted and not (domain.inexact or floats)

    def column(self, values: list[Term]) -> list[Term]:
        """The values as they must reach Prolog, or the list itself if they all stay as they are."""
        domain, forms = self._domain, spelling.forms_in(_leaves(values))
        converts = (domain.computed and str in forms) or (self._counts and float in forms)
        self._forms |= forms
        if domain.tested or not (converts or len(self._forms - {tuple}) > 1):
            self._held.append(values)
            vars(self).pop("_numerals", None)
            return values
        numbers = map(number_of, _leaves(values))
        whole = self._counts and all(x is None or x % 1 == 0 for x in numbers)
        # The forms chosen for a mixed column must not depend on the order of its rows.
        for value in sorted(_leaves(values), key=_precedence) if len(forms) > 1 else ():
            self._value(value, whole)
        new = [self._value(value, whole) for value in values]
        self._held.append(new)
        self._forms |= spelling.forms_in(_leaves(new))
        return values if all(a is b for a, b in zip(new, values, strict=True)) else new

    def _value(self, value: Term, whole: bool) -> Term:
        if isinstance(value, tuple):
            return tuple(self._value(item, whole) for item in value)
        if isinstance(value, Struct):  # Only a typed query has one, and spells it as it means it.
            return value
        if (held := self._held_as(value)) is not None:
            return held
        if self._domain.computed and (number := number_of(value)) is not None:
            value = spelling.as_integer(number) if whole else number
        self._numerals.setdefault(value, []).append(value)
        return value

    def _held_as(self, value: Term) -> Term | None:
        """The form in which a number or a text is held, if it is."""
        if (typed := getattr(value, "spelling", None)) in self._numerals:
            return typed
        for form in (value, *spelling.other_forms(value)):
            if same := self._numerals.get(form):
                exact = any(isinstance(x, float) == isinstance(form, float) for x in same)
                return form if exact else same[0]
        return None


def _precedence(value: Term) -> tuple[bool, bool]:
    return isinstance(value, str), isinstance(value, float)


def _leaves(values: Iterable[Term]) -> list[Term]:
    values = values if isinstance(values, list) else list(values)
    if tuple not in spelling.forms_in(values):
        return values
    parts = chain.from_iterable(map(terms.subterms, values))
    return [part for part in parts if isinstance(part, str | int | float)]


def _domains(source: Source, facts: Iterable[str], *goals: str | None) -> Domains:
    asked = (f":- {goal}" for goal in goals if goal is not None)
    return domains_of((*source.texts(), *asked), tuple(facts))


def _speller(source: Source, domains: Domains, domain: Domain) -> Speller:
    tables = source.facts.items()
    columns = ((name, n, values) for name, x in tables for n, values in enumerate(x.values))
    return Speller(domain, [values for name, n, values in columns if domains.of(name, n) is domain])


def fact_columns(
    source: Source, asked: str | None, given: Mapping[str, list[Column]]
) -> dict[str, list[Column]]:
    """New facts, in the forms that the program, the facts that stay and each other have."""
    staying = {name: table for name, table in source.facts.items() if name not in given}
    domains = _domains(source, {**staying, **given}, asked)
    source = Source(source.sources, facts=staying)
    spellers: dict[Domain, Speller] = {}
    result = {name: list(columns) for name, columns in given.items()}
    places = [(name, n) for name, columns in given.items() for n in range(len(columns))]
    places.sort(key=lambda place: list(map(_precedence, given[place[0]][place[1]].values[:1])))
    for name, n in places:
        domain, column = domains.of(name, n), given[name][n]
        if domain not in spellers:
            spellers[domain] = _speller(source, domains, domain)
        result[name][n] = column.respelled(spellers[domain].column(column.values))
        if domain.ordered and _sort_otherwise_as_numbers(result[name][n].values):
            warnings.warn(
                f"facts[{name!r}], column {n}, has numbers as text, which the program sorts so "
                "that '10' comes before '2'. If their order matters, convert the column, as with "
                "pd.to_numeric, or compare them by < in the program.",
                stacklevel=1,
            )
    return result


def _sort_otherwise_as_numbers(values: list[Term]) -> bool:
    texts = sorted(x for x in values if isinstance(x, str))
    numbers = [x for x in map(number_of, texts) if x is not None]
    return len(numbers) == len(texts) and numbers != sorted(numbers)


def _goal_spellers(source: Source, goal: Goal, asked: str | None) -> dict[int, Speller]:
    """By slot, for the structural variables."""
    entry = f"'$entry'({','.join(goal.variables)}) :- {asked or goal.text}"
    domains = domains_of((*source.texts(), entry), tuple(source.facts))
    by_slot = {slot: domains.of("$entry", slot) for slot in goal.slots("structural")}
    spellers = {x: _speller(source, domains, x) for x in set(by_slot.values())}
    return {slot: spellers[domain] for slot, domain in by_slot.items()}


def goal_texts(
    source: Source,
    goal: Goal,
    asked: str | None,
    columns: Mapping[int, Column],
    met: Collection[str],
) -> tuple[list[str], Ints]:
    """The rows' distinct structural arguments as Prolog lists, and each row's number among them.

    Args:
        met: The lists that were searched before. One that is the same goal is used again.
    """
    slots = goal.slots("structural")
    table, rows = FactTable.of([columns[slot] for slot in slots])
    texts = [f"[{text}]" for text in table.texts()]
    if all(text in met for text in texts):
        return texts, rows
    spellers = _goal_spellers(source, goal, asked)
    undecided = all(speller.is_free for speller in spellers.values())
    values = list(table.values)
    for n in sorted(range(len(slots)), key=lambda n: _precedence(values[n][0])):
        values[n] = spellers[slots[n]].column(values[n])
    if any(new is not old for new, old in zip(values, table.values, strict=True)):
        respelled = (f"[{text}]" for text in FactTable(values, table.codes).texts())
        texts = [old if old in met else new for old, new in zip(texts, respelled, strict=True)]
    return _as_met(texts, met) if undecided and met else texts, rows


def met_goals(source: Source, goal: Goal, asked: str | None, met: Collection[str]) -> list[str]:
    """The lists that were searched under other facts, each once, in the forms that these have."""
    if not met:
        return []
    spellers, slots = _goal_spellers(source, goal, asked), goal.slots("structural")
    if all(speller.is_free for speller in spellers.values()):
        return list(met)
    rows = (terms.parts(terms.parse(text)) for text in met)
    columns = [
        spellers[n].column(list(x)) for n, x in zip(slots, zip(*rows, strict=True), strict=True)
    ]
    return list(dict.fromkeys(map(terms.show, zip(*columns, strict=True))))


def _as_met(texts: list[str], met: Collection[str]) -> list[str]:
    """Each goal as it was spelled before, where nothing else gives it a form."""

    def plain(text: str) -> str:
        return _DRESSED_NUMBER.sub(lambda match: match[1] or match[2], text)

    earlier = {plain(text): text for text in reversed(list(met))}
    found = [text if text in met else earlier.get(plain(text), text) for text in texts]
    return [
        old if old is text or spelling.alike(terms.parse(old), terms.parse(text)) else text
        for old, text in zip(found, texts, strict=True)
    ]


def goal_arguments(
    source: Source, goal: Goal, asked: str | None, values: Mapping[int, Term], met: Collection[str]
) -> dict[int, Term]:
    """By slot, the structural arguments of a typed query as they would reach Prolog from a row."""
    slots = goal.slots("structural")
    ground = [slot for slot in slots if terms.is_ground(values[slot])]
    typed = any(hasattr(x, "spelling") for slot in ground for x in terms.subterms(values[slot]))
    if not ground or (not typed and terms.show(tuple(values[x] for x in slots)) in met):
        return {}
    spellers = _goal_spellers(source, goal, asked)
    undecided = ground == slots and all(speller.is_free for speller in spellers.values())
    row = tuple(spellers[slot].column([values[slot]])[0] for slot in ground)
    if undecided:
        row = terms.parts(terms.parse(_as_met([terms.show(row)], met)[0]))
    return dict(zip(ground, row, strict=True))


def query_text(source: Source, text: str) -> str:
    """A goal of any predicate, with its arguments in the forms that they will meet."""
    try:
        goal = terms.parse(text)
    except ValueError:
        return text
    if not isinstance(goal, Struct):
        return text
    domains, arguments = _domains(source, source.facts), list(goal.args)
    for n, argument in enumerate(arguments):
        if terms.is_ground(argument):
            speller = _speller(source, domains, domains.of(goal.name, n))
            arguments[n] = speller.column([argument])[0]
    shown = terms.show(Struct(goal.name, tuple(arguments)))
    return text if shown == terms.show(goal) else shown
