"""Finds many symbols at once in a long list."""

from __future__ import annotations

from collections.abc import Sequence
from operator import eq, itemgetter

import numpy as np

from keras_tprism.logic.graph import Ints
from keras_tprism.logic.terms import Term

_BLOCK = 2**12  # So few symbols stay in the cache between being fetched and being compared.


class SymbolIndex:
    """The sorted 32-bit hashes of distinct symbols.

    A hash table of millions of Python objects waits for memory several times a lookup. Sorted
    hashes are searched in order, and take less room.
    """

    def __init__(self, symbols: Sequence[Term]) -> None:
        hashes = _hashes(symbols)
        self._symbols = symbols
        self._ids = np.argsort(hashes).astype(np.int32)
        self._hashes = hashes[self._ids]

    def find(self, symbols: Sequence[Term]) -> Ints:
        """The position of each symbol, or -1."""
        found = np.full(len(symbols), -1, np.int64)
        hashes = _hashes(symbols)
        order, asking, places = np.argsort(hashes), np.arange(len(hashes)), np.empty_like(found)
        places[order] = np.searchsorted(self._hashes, hashes[order])
        while len(asking):  # Goes round again only for different symbols with one hash.
            same = places < len(self._hashes)
            same[same] = self._hashes[places[same]] == hashes[asking[same]]
            asking, places = asking[same], places[same]
            ids, equal = self._ids[places], np.empty(len(asking), bool)
            for start in range(0, len(ids), _BLOCK):
                block = slice(start, start + _BLOCK)
                pairs = map(eq, _at(self._symbols, ids[block]), _at(symbols, asking[block]))
                equal[block] = np.fromiter(pairs, bool, len(ids[block]))
            found[asking[equal]] = ids[equal]
            asking, places = asking[~equal], places[~equal] + 1
        return found


def _hashes(symbols: Sequence[Term]) -> np.ndarray:
    whole = np.fromiter(map(hash, symbols), np.int64, len(symbols))
    return (whole ^ (whole >> 32)).astype(np.int32)


def _at(symbols: Sequence[Term], positions: np.ndarray) -> tuple[Term, ...]:
    """The symbols at some positions, and a spare one, which makes even one of them a tuple."""
    return itemgetter(*positions.tolist(), 0)(symbols)
