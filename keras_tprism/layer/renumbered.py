"""Warns when rows reach the layer whose ids have come to stand for other symbols."""

from __future__ import annotations

import warnings
from typing import TypeAlias
from weakref import WeakValueDictionary

import keras
import numpy as np

from keras_tprism.logic.vocabulary import Vocabulary
from keras_tprism.program import CompiledProgram
from keras_tprism.runtime.keras_internals import data_of_run

Numbering: TypeAlias = tuple[Vocabulary, ...]  # Of each lookup.


class NumberingWatch:
    """New facts or constants may number the symbols anew, and old ids then still look valid.

    It knows the arrays that `encode` returned, and their slices. Any other rows are taken to be
    as old as the last of those.
    """

    def __init__(self) -> None:
        self._arrays: dict[Numbering, WeakValueDictionary[int, np.ndarray]] = {}
        self._last: Numbering = ()
        self._now: Numbering = ()
        self._stale: set[Numbering] = set()

    def note(self, program: CompiledProgram, ids: np.ndarray) -> None:
        self._last = _numbering(program)
        self._arrays = {old: arrays for old, arrays in self._arrays.items() if arrays}
        self._arrays.setdefault(self._last, WeakValueDictionary())[id(_owner(ids))] = _owner(ids)

    def check(self, program: CompiledProgram, eager: bool) -> None:
        """During a call of the layer. One that is traced outside a run, to export, has no rows."""
        if (now := _numbering(program)) != self._now:
            self._stale = {old for old in self._arrays if not all(map(_keeps_ids, old, now))}
            self._now = now
        if not self._stale:
            return
        data = data_of_run()
        given = [id(_owner(x)) for x in keras.tree.flatten(data) if isinstance(x, np.ndarray)]
        theirs = {old for old, arrays in self._arrays.items() if any(x in arrays for x in given)}
        if (eager or data is not None) and self._stale & (theirs or {self._last}):
            warnings.warn(
                "These rows were encoded before set_facts or set_tensor numbered the symbols anew, "
                "so their ids now stand for other symbols. Call layer.encode(frame) again, or fix "
                "the ids with vocabularies=.",
                stacklevel=2,
            )


def _numbering(program: CompiledProgram) -> Numbering:
    return tuple(program.vocabulary(slot)[0] for slot in program.goal.slots("lookup"))


def _keeps_ids(old: Vocabulary, new: Vocabulary) -> bool:
    if old is new or not old.symbols:
        return True
    return all(a == b for a, b in zip(old.symbols, new.symbols or (), strict=False))


def _owner(array: np.ndarray) -> np.ndarray:
    return array.base if isinstance(array.base, np.ndarray) else array
