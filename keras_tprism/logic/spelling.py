"""The one rule for what a symbol is.

A number and its plain spelling as text are the same symbol: `10`, `10.0` and `"10"`. A value is
first looked for exactly, and only then in its other forms, so symbols that are held apart stay
apart. Two texts are never the same symbol, and `"007"` and `"1.10"` spell no number.
"""

from __future__ import annotations

from collections.abc import Iterable
from unicodedata import normalize

from keras_tprism.data.numerals import NUMERAL, number_of
from keras_tprism.logic.terms import Struct, Term

_EXACT_FLOATS = 2**53


def as_integer(symbol: Term) -> Term:
    """A whole float as an integer, and anything else as it is."""
    if isinstance(symbol, float) and symbol.is_integer() and abs(symbol) <= _EXACT_FLOATS:
        return int(symbol)
    return symbol


def other_forms(symbol: Term) -> tuple[Term, ...]:
    """What else a number or a text may be held as, the plainest first. Python takes `10` and
    `10.0` for one key, so neither is listed for the other."""
    if isinstance(symbol, str):
        number = number_of(symbol)
        return () if number is None else (number,)
    if not isinstance(symbol, int | float):
        return ()
    whole = as_integer(symbol)
    if not isinstance(whole, int):
        return (repr(whole),)
    return (str(whole), f"{whole}.0") if abs(whole) <= _EXACT_FLOATS else (str(whole),)


def is_compound(symbol: Term) -> bool:
    return isinstance(symbol, tuple | Struct)


def with_numbers(symbol: Term) -> Term:
    """A term with numbers for the texts that spell them. Terms that are `alike` agree in it."""
    if isinstance(symbol, tuple):
        return tuple(map(with_numbers, symbol))
    if isinstance(symbol, Struct):
        return Struct(symbol.name, tuple(map(with_numbers, symbol.args)))
    number = number_of(symbol)
    return symbol if number is None else number


def alike(one: Term, other: Term) -> bool:
    """Whether two terms are the same symbol."""
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(alike, one, other))
    if isinstance(one, Struct) and isinstance(other, Struct):
        return one.name == other.name and alike(one.args, other.args)
    return bool(one == other) or other in other_forms(one)


def loosely(symbol: Term) -> Term:
    """What is left of a name once another program may have written it: without its case, quotes,
    outer spaces or idle zeros. Symbols that agree only in this are not the same."""
    if not isinstance(symbol, str):
        return symbol
    text = normalize("NFC", symbol.strip().strip('"').casefold())
    match = NUMERAL.fullmatch(text)
    return text if not match else float(text) if match.lastindex else int(text)


def forms_in(symbols: Iterable[Term]) -> frozenset[type]:
    """Which of `str`, `int`, `float` and `tuple`, for any compound, occur among some symbols."""
    return frozenset(
        next((form for form in (str, int, float) if issubclass(kind, form)), tuple)
        for kind in set(map(type, symbols))
    )


def may_differ(some: frozenset[type], others: frozenset[type]) -> bool:
    """Whether a symbol of some forms can be a number where one of the others is its text."""
    numbers = {int, float}
    return (str in some and bool(others & numbers)) or (str in others and bool(some & numbers))
