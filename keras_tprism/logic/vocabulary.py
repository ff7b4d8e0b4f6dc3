"""The symbols that name the rows of a table, or the positions along an axis."""

from __future__ import annotations

import difflib
import hashlib
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import compress
from unicodedata import normalize

import numpy as np

from keras_tprism.logic import terms
from keras_tprism.logic.graph import Ints
from keras_tprism.logic.symbol_index import SymbolIndex
from keras_tprism.logic.terms import Struct, Term

_NEAR_MATCH_POOL = 200_000


class Vocabulary:
    """Maps symbols to ids. Without `symbols` it is positional: an integer is its own id.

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
    def digest(self) -> bytes:
        """A fingerprint of the symbols and their order. Saved files hold it."""
        names = (x if isinstance(x, str) else terms.show(x) for x in self.symbols or ())
        return hashlib.sha256("\0".join(names).encode("utf-8", "surrogatepass")).digest()

    def ids(self, symbols: Sequence[Term], limit: int | None = None) -> Ints:
        """The id of each symbol, or -1. `limit` bounds the ids of a positional vocabulary."""
        if self.symbols is not None:
            return self._index.find(symbols)
        bound = min(n for n in (self.count, limit, 2**31 - 1) if n is not None)
        ids = [int(s) if is_whole(s) and 0 <= s < bound else -1 for s in symbols]
        return np.array(ids, np.int64)

    def extended(self, symbols: Iterable[Term]) -> Vocabulary:
        """This vocabulary with the new ones among `symbols` after it, sorted."""
        if self.closed or self.symbols is None:
            return self
        new = list(dict.fromkeys(symbols))
        if self.symbols:
            new = list(compress(new, self._index.find(new) < 0))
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
        if isinstance(symbol, int | float) and self.symbols is not None:
            text = getattr(symbol, "spelling", terms.show(symbol))
            found = self.ids([symbol, text]) >= 0
            if found[1] and (not found[0] or isinstance(symbol, terms.Numeral)):
                return text
        return symbol

    def complaint(self, symbol: Term, limit: int | None = None) -> str:
        """Why `symbol` has no id, and what to do about it."""
        shown = repr(symbol) if isinstance(symbol, str) else terms.show(symbol)
        if self.symbols is None:
            if not is_whole(symbol):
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
        cure = "Add it to vocabularies=." if self.closed else "To learn it, pass its rows to adapt."
        return f"unknown symbol {shown}.{hint} {cure}"


def inverse(relation: Term) -> Term:
    """`inverse(r)` for `r`, and `r` for `inverse(r)`."""
    if isinstance(relation, Struct) and relation.name == "inverse":
        return relation.args[0]
    return Struct("inverse", (relation,))


def is_whole(symbol: Term) -> bool:
    return isinstance(symbol, int) or (isinstance(symbol, float) and symbol.is_integer())
