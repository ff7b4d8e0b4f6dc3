"""The symbols that name the rows of a table, or the positions along an axis."""

from __future__ import annotations

import difflib
import hashlib
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import compress
from unicodedata import normalize

import numpy as np

from keras_tprism.data.numerals import number_of
from keras_tprism.logic import spelling, terms
from keras_tprism.logic.graph import Ints
from keras_tprism.logic.symbol_index import SymbolIndex
from keras_tprism.logic.terms import Struct, Term

_NEAR_MATCH_POOL = 200_000
_CURE_IF_CLOSED = "Add it to the index of its constant in tensors=, or else to vocabularies=."


class Vocabulary:
    """Maps symbols to ids. Without `symbols` it is positional: an integer is its own id.

    A value that is not held exactly is found in its other forms, by the rule in `spelling`.

    Args:
        symbols: The symbols in order of id.
        count: For a positional vocabulary, how many ids there are, if that is declared.
        closed: Whether the user gave it, so that it never grows.
    """

    def __init__(
        self, symbols: Sequence[Term] | None = None, count: int | None = None, closed: bool = False
    ) -> None:
        self.symbols = None if symbols is None else list(symbols)
        self.count = count if self.symbols is None else len(self.symbols)
        self.closed = closed

    @cached_property
    def _index(self) -> SymbolIndex:
        return SymbolIndex(self.symbols or [])

    @cached_property
    def _forms(self) -> frozenset[type]:
        return spelling.forms_in(self.symbols or ())

    @cached_property
    def _compounds(self) -> dict[Term, list[int]]:
        """The ids of the lists and compound terms, by what their other spellings share."""
        found: dict[Term, list[int]] = {}
        for n, symbol in enumerate(self.symbols or ()):
            if spelling.is_compound(symbol):
                found.setdefault(spelling.with_numbers(symbol), []).append(n)
        return found

    @cached_property
    def _loose(self) -> dict[Term, Term]:
        return {spelling.loosely(x): x for x in (self.symbols or ())[:_NEAR_MATCH_POOL]}

    @cached_property
    def misread_id(self) -> int | None:
        """If the symbols are integers, one of them that is also the id of another."""
        for n, number in enumerate(map(number_of, self.symbols or ())):
            if number is None or not is_whole(number):
                break
            if number != n and 0 <= number < (self.count or 0):
                return int(number)
        return None

    @cached_property
    def digest(self) -> bytes:
        """A fingerprint of the symbols and their order. Saved files hold it."""
        names = (x if isinstance(x, str) else terms.show(x) for x in self.symbols or ())
        return hashlib.sha256("\0".join(names).encode("utf-8", "surrogatepass")).digest()

    def ids(self, symbols: Sequence[Term], limit: int | None = None) -> Ints:
        """The id of each symbol, or -1. `limit` bounds the ids of a positional vocabulary."""
        if self.symbols is None:
            bound = min(n for n in (self.count, limit, 2**31 - 1) if n is not None)
            numbers = (s if type(s) is int else number_of(s) for s in symbols)
            ids = [
                int(n) if n is not None and is_whole(n) and 0 <= n < bound else -1 for n in numbers
            ]
            return np.array(ids, np.int64)
        found = self._index.find(symbols)
        if (missed := found < 0).any():
            found[missed] = self._in_other_forms(list(compress(symbols, missed.tolist())))
        return found

    def _in_other_forms(self, symbols: list[Term]) -> Ints:
        found, forms = np.full(len(symbols), -1, np.int64), spelling.forms_in(symbols)
        if spelling.may_differ(forms, self._forms):
            others = list(map(spelling.other_forms, symbols))
            for choice in range(max(map(len, others))):
                asking = [n for n in np.flatnonzero(found < 0).tolist() if len(others[n]) > choice]
                found[asking] = self._index.find([others[n][choice] for n in asking])
        if tuple in forms & self._forms:
            held = self.symbols or []
            for n, symbol in enumerate(symbols):
                if spelling.is_compound(symbol):
                    near = self._compounds.get(spelling.with_numbers(symbol), ())
                    found[n] = next((x for x in near if spelling.alike(held[x], symbol)), -1)
        return found

    def resolved(self, symbols: Sequence[Term]) -> list[Term]:
        """Each symbol as it is held here. An unknown one stays as it is."""
        held, pairs = self.symbols, zip(symbols, self.ids(symbols).tolist(), strict=True)
        return [symbol if n < 0 else n if held is None else held[n] for symbol, n in pairs]

    def places_in(self, other: Vocabulary) -> Ints | None:
        """The other's id of each symbol, if both have the same symbols."""
        if self.symbols is None or other.symbols is None or self.count != other.count:
            return None
        ids = other.ids(self.symbols)
        return ids if np.array_equal(np.sort(ids), np.arange(len(ids))) else None

    def extended(self, symbols: Iterable[Term]) -> Vocabulary:
        """This vocabulary with the new ones among `symbols` after it, sorted."""
        if self.closed or self.symbols is None:
            return self
        new = list(dict.fromkeys(symbols))
        if self.symbols:
            new = list(compress(new, self.ids(new) < 0))
        new = _each_once(new)
        if not new:
            return self
        try:
            new.sort()
        except TypeError:
            new.sort(key=terms.show)
        return Vocabulary(self.symbols + new)

    def with_inverses(self) -> Vocabulary:
        """This vocabulary, with the inverse of each relation in it."""
        symbols = self.names(self.count or 0)
        new = [
            x
            for x, n in zip(
                map(inverse, symbols), self.ids(list(map(inverse, symbols))), strict=True
            )
            if n < 0
        ]
        return Vocabulary(symbols + new, closed=self.closed) if new else self

    def names(self, count: int) -> list[Term]:
        """The symbols of the first `count` ids."""
        return list(range(count)) if self.symbols is None else self.symbols[:count]

    def spelled(self, symbol: Term) -> Term:
        """The symbol that a user means by a term: `007`, typed without quotes, may be text."""
        if isinstance(symbol, terms.Numeral | terms.Decimal) and self.symbols is not None:
            return symbol.spelling if self._index.find([symbol.spelling])[0] >= 0 else symbol
        return symbol

    def look_alike(self, unknown: Iterable[Term]) -> tuple[Term, Term] | None:
        """The first of these that is spelt nearly as a symbol is, with that symbol."""
        pairs = ((x, self._loose.get(spelling.loosely(x))) for x in unknown)
        return next(((x, held) for x, held in pairs if held is not None), None)

    def complaint(self, symbol: Term, limit: int | None = None) -> str:
        """Why `symbol` has no id, and what to do about it."""
        shown = repr(symbol) if isinstance(symbol, str) else terms.show(symbol)
        if self.symbols is None:
            if not is_whole(number_of(symbol)):
                cure = "" if self.closed else " To use symbols, call layer.adapt(frame) first."
                return f"{shown} is not an integer id.{cure}"
            bound = min(n for n in (self.count, limit, 2**31 - 1) if n is not None)
            return f"the id {shown} is out of range: it must be from 0 to {bound - 1}."
        if not self.symbols:
            return f"unknown symbol {shown}: the layer has no symbols. Call layer.adapt(frame)."
        pool = {str(s): s for s in self.symbols[:_NEAR_MATCH_POOL]}
        near = [repr(pool[text]) for text in difflib.get_close_matches(str(symbol), pool, 3)]
        hint = f" Did you mean {' or '.join(near)}?" if near else ""
        if normalize("NFC", shown) in (normalize("NFC", x) for x in near if not x.isascii()):
            hint += " They differ only in how their accents are encoded in Unicode."
        cure = _CURE_IF_CLOSED if self.closed else "To learn it, pass its rows to adapt."
        if is_whole(symbol) and not any(map(str.isdecimal, pool)):
            hint += " If these are ids from encode, pass the frame itself."
        return f"unknown symbol {shown}.{hint} {cure}"


def _each_once(symbols: list[Term]) -> list[Term]:
    """Of a number and its text, keeps the form that more of the symbols have."""
    forms = spelling.forms_in(symbols)
    if spelling.may_differ(forms, forms):
        numbers = {x for x in symbols if isinstance(x, int | float)}
        read = ((x, number_of(x)) for x in symbols if isinstance(x, str))
        texts = {text: number for text, number in read if number is not None}
        both = {text: number for text, number in texts.items() if number in numbers}
        twins = set[Term](both.values() if len(texts) > len(numbers) else both)
        symbols = [x for x in symbols if x not in twins]
    if tuple not in forms:
        return symbols
    groups: dict[Term, list[Term]] = {}
    for symbol in filter(spelling.is_compound, symbols):
        groups.setdefault(spelling.with_numbers(symbol), []).append(symbol)
    twins = set()
    for group in (sorted(x, key=terms.show) for x in groups.values() if len(x) > 1):
        kept: list[Term] = []
        for symbol in group:
            if any(spelling.alike(symbol, other) for other in kept):
                twins.add(symbol)
            else:
                kept.append(symbol)
    return [x for x in symbols if x not in twins] if twins else symbols


def inverse(relation: Term) -> Term:
    """`inverse(r)` for `r`, and `r` for `inverse(r)`."""
    if isinstance(relation, Struct) and relation.name == "inverse":
        return relation.args[0]
    return Struct("inverse", (relation,))


def is_whole(symbol: Term | None) -> bool:
    return isinstance(symbol, int) or (isinstance(symbol, float) and symbol.is_integer())
