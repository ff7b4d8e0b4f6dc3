"""Prolog terms as Python values, and their text.

An atom is a `str`, a number an `int` or `float`, and a proper list a `tuple`. The reader takes
terms without operators, which is how the Prolog side writes them and how tensors are named. It
lets a saved model answer `get_tensor("v(a)")` where SWI-Prolog is not installed.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import TypeAlias, cast

Term: TypeAlias = "str | int | float | Struct | Var | Slot | tuple[Term, ...]"

MOST_NESTING = 100


class TooDeep(ValueError):
    """A term is nested more deeply than `MOST_NESTING`."""


@dataclass(frozen=True, slots=True)
class Struct:
    """A compound term."""

    name: str
    args: tuple[Term, ...]


@dataclass(frozen=True, slots=True)
class Var:
    """A variable."""

    name: str


@dataclass(frozen=True, slots=True)
class Slot:
    """The placeholder that stands for the goal's variable number `number` during a search.

    A negative number stands for a clause's own variable that a join over facts binds.
    """

    number: int


class Numeral(int):
    """An integer that remembers its spelling, so that `007` can still name the symbol '007'."""

    spelling: str


class Decimal(float):
    """A float that remembers its spelling, so that `1.10` can still name the symbol '1.10'."""

    spelling: str


class Written(str):
    """A compound term as text. In a cell it is read as that term, and not as an atom."""


ANY = Var("_")  # What an empty cell stands for, where it is summed over.

_SYMBOLS = r"[-+*/\\^<>=~:.?@#&$]+"
_TOKEN = re.compile(
    r"""\s*(?:(?P<number>-?\d+(?:\.\d+(?:Inf|NaN)?)?(?:[eE][-+]?\d+)?)(?!\w)
    |(?P<quoted>'(?:[^'\\]|\\x[0-9a-fA-F]+\\|\\[0-7]+\\|\\.|'')*'
               |"(?:[^"\\]|\\x[0-9a-fA-F]+\\|\\[0-7]+\\|\\.|"")*")
    |(?P<mark>[()\[\],|{}])
    |(?P<name>"""
    + _SYMBOLS
    + r"""|[!;]|[^\s()\[\],|{}'"!;%`+*/\\^<>=~:.?@\#&$-]+)
    |(?P<other>\S))""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(
    r"\\(?:x([0-9a-fA-F]+)\\|([0-7]+)\\|u([0-9a-fA-F]{4})|U([0-9a-fA-F]{8})|(.))", re.DOTALL
)
_LETTERS = dict(zip("abfnrtves", "\a\b\f\n\r\t\v\x1b ", strict=True))
_NESTS = dict(zip("([{)]}", (1, 1, 1, -1, -1, -1), strict=True))
_PLAIN_ATOM = re.compile(r"[a-z][a-zA-Z0-9_]*")
_NEEDS_ESCAPE = re.compile(r"['\"\\\x00-\x1f\x7f-\x9f\u2028\u2029\ufeff]")
_BIDI = re.compile(r"[\u061c\u200e\u200f\u202a-\u202e\u2066-\u2069]")


def parse(text: str) -> Term:
    """Reads one term without operators. Raises `ValueError` for anything else."""
    tokens = [(m.lastgroup or "", m[m.lastgroup or 0]) for m in _TOKEN.finditer(text)]
    if tokens and tokens[-1] == ("name", "."):
        tokens.pop()
    if len(tokens) > MOST_NESTING:
        steps = (_NESTS.get(text, 0) for kind, text in tokens if kind == "mark")
        if max(accumulate(steps), default=0) > MOST_NESTING + 1:
            raise TooDeep(f"it is nested more than {MOST_NESTING} deep, the limit on term depth")
    tokens.append(("end", "the end"))
    term, position = _term(tokens, 0)
    if tokens[position][0] != "end":
        raise ValueError(f"unexpected {tokens[position][1]}")
    return term


def _term(tokens: list[tuple[str, str]], at: int) -> tuple[Term, int]:
    kind, text = tokens[at]
    at += 1
    if kind == "number":
        return _number(text), at
    if kind in ("name", "quoted"):
        if kind == "name" and (text[0] == "_" or text[0].isupper()):
            return Var(text), at
        name = text if kind == "name" else _unquote(text)
        if tokens[at] != ("mark", "("):
            return name, at
        args, at = _sequence(tokens, at + 1)
        term = Slot(args[0]) if name == "$slot" and isinstance(args[0], int) else Struct(name, args)
        return term, _expect(tokens, at, ")")
    if text == "[":
        if tokens[at] == ("mark", "]"):
            return (), at + 1
        items, at = _sequence(tokens, at)
        if tokens[at] != ("mark", "|"):
            return items, _expect(tokens, at, "]")
        tail, at = _term(tokens, at + 1)
        for item in reversed(items):
            tail = (item, *tail) if isinstance(tail, tuple) else Struct("[|]", (item, tail))
        return tail, _expect(tokens, at, "]")
    if text == "{":
        if tokens[at] == ("mark", "}"):
            return "{}", at + 1
        items, at = _sequence(tokens, at)
        return Struct("{}", items), _expect(tokens, at, "}")
    raise ValueError(f"unexpected {text}")


def _sequence(tokens: list[tuple[str, str]], at: int) -> tuple[tuple[Term, ...], int]:
    items = []
    while True:
        item, at = _term(tokens, at)
        items.append(item)
        if tokens[at] != ("mark", ","):
            return tuple(items), at
        at += 1


def _expect(tokens: list[tuple[str, str]], at: int, mark: str) -> int:
    if tokens[at] != ("mark", mark):
        raise ValueError(f"expected {mark} but found {tokens[at][1]}")
    return at + 1


def _number(text: str) -> int | float:
    if text.endswith(("Inf", "NaN")):
        return float(("-" if text[0] == "-" else "") + text[-3:])
    whole = text.lstrip("-").isdigit()
    number = int(text) if whole else float(text)
    if text in (repr(number), show(number)):
        return number
    numeral = Numeral(text) if whole else Decimal(text)
    numeral.spelling = text
    return numeral


def _unquote(text: str) -> str:
    def character(match: re.Match[str]) -> str:
        if match[5] is not None:
            return _LETTERS.get(match[5], match[5])
        return chr(int(match[2], 8) if match[2] else int(match[1] or match[3] or match[4], 16))

    quote, inner = text[0], text[1:-1]
    doubled = re.sub(
        rf"(\\x[0-9a-fA-F]+\\|\\[0-7]+\\|\\.)|{quote}{quote}", lambda m: m[1] or quote, inner
    )
    return _ESCAPE.sub(character, doubled)


def _escape(match: re.Match[str]) -> str:
    return "\\" + match[0] if match[0] in "'\"\\" else f"\\x{ord(match[0]):x}\\"


def quoted(text: str, quote: str = "'") -> str:
    """Text as a quoted Prolog atom, or with `quote='"'` a string."""
    return quote + _NEEDS_ESCAPE.sub(_escape, text) + quote


def escape_bidi(text: str) -> str:
    """Prolog text whose quoted names spell out their bidirectional control characters, which
    SWI-Prolog refuses from version 10.1.7. `show` keeps them, as saved models hold its text."""
    return text if text.isascii() else _BIDI.sub(_escape, text)


def show(term: Term) -> str:
    """A term as Prolog text. Whatever characters an atom holds, it reads back as that atom."""
    if isinstance(term, str):
        return term if _PLAIN_ATOM.fullmatch(term) else quoted(term)
    if isinstance(term, tuple):
        return "[" + ",".join(map(show, term)) + "]"
    if isinstance(term, Struct):
        return show(term.name) + "(" + ",".join(map(show, term.args)) + ")"
    if isinstance(term, Var):
        return term.name
    if isinstance(term, Slot):
        return f"'$slot'({term.number})"
    if isinstance(term, float):
        mantissa, e, exponent = repr(term).replace("inf", "1.0Inf").partition("e")
        return mantissa + ("" if "." in mantissa else ".0") + e + exponent
    return str(int(term))


def parts(term: Term) -> tuple[Term, ...]:
    """The arguments of a compound term, or the items of a list."""
    return term.args if isinstance(term, Struct) else term if isinstance(term, tuple) else ()


def subterms(term: Term) -> Iterator[Term]:
    """The term and everything inside it."""
    yield term
    for part in parts(term):
        yield from subterms(part)


def substitute(term: Term, values: Mapping[Var, Term] | Mapping[Slot, Term]) -> Term:
    """The term with each variable or slot that `values` names replaced."""
    if isinstance(term, Struct):
        return Struct(term.name, tuple(substitute(part, values) for part in term.args))
    if isinstance(term, tuple):
        return tuple(substitute(part, values) for part in term)
    return (
        cast(Mapping[Term, Term], values).get(term, term) if isinstance(term, Var | Slot) else term
    )


def match(pattern: Term, term: Term, found: dict[str, Term]) -> bool:
    """Whether `term` is an instance of `pattern`. The variables' values are added to `found`."""
    if isinstance(pattern, Var):
        return found.setdefault(pattern.name, term) == term
    if isinstance(pattern, Struct):
        same = isinstance(term, Struct) and term.name == pattern.name
        return same and match(pattern.args, parts(term), found)
    if isinstance(pattern, tuple):
        same = isinstance(term, tuple) and len(term) == len(pattern)
        return same and all(match(p, t, found) for p, t in zip(pattern, parts(term), strict=True))
    return bool(pattern == term)


def readable(symbol: Term) -> Term:
    """A symbol as it would stand in a DataFrame."""
    if isinstance(symbol, Struct):
        return f"{symbol.name}({','.join(str(readable(part)) for part in symbol.args)})"
    return symbol


def as_cell(term: Term) -> Term:
    """A term as a DataFrame holds it, to be read again. A variable is an empty cell."""
    if isinstance(term, tuple):
        return tuple(map(as_cell, term))
    if isinstance(term, Struct):
        return Written(show(term))
    return cast(Term, None) if isinstance(term, Var) else term


def is_ground(term: Term) -> bool:
    """Whether the term holds no variable."""
    return not any(isinstance(part, Var) for part in subterms(term))
