"""Warns when rows reach the layer whose ids have come to stand for other symbols."""

from __future__ import annotations

import warnings
from weakref import WeakValueDictionary

import keras
import numpy as np

from keras_tprism.logic.vocabulary import Vocabulary
from keras_tprism.program import CompiledProgram
from keras_tprism.runtime.keras_internals import data_of_run


class NumberingWatch:
    """New facts or constants may number the symbols anew, and old ids then still look valid.

    It knows the arrays that `encode` returned, and their slices. Any other rows are taken to be
    as old as the last of those.
    """

    def __init__(self) -> None:
        self._numbering: list[Vocabulary] = []
        self._fresh, self._stale = (WeakValueDictionary[int, np.ndarray]() for _ in range(2))
        self._all_stale = False

    def note(self, program: CompiledProgram, ids: np.ndarray) -> None:
        self._follow(program)
        self._fresh[id(_owner(ids))], self._all_stale = _owner(ids), False

    def check(self, program: CompiledProgram, eager: bool) -> None:
        """During a call of the layer. One that is traced outside a run, to export, has no rows."""
        self._follow(program)
        if not (self._all_stale or self._stale):
            return
        data = data_of_run()
        arrays = (x for x in keras.tree.flatten(data) if isinstance(x, np.ndarray))
        known = any(id(_owner(array)) in self._stale for array in arrays)
        if known or (self._all_stale and (eager or data is not None)):
            warnings.warn(
                "These rows were encoded before set_facts or set_tensor numbered the symbols anew, "
                "so their ids now stand for other symbols. Call layer.encode(frame) again.",
                stacklevel=2,
            )

    def _follow(self, program: CompiledProgram) -> None:
        now = [program.vocabulary(slot)[0] for slot in program.goal.slots("lookup")]
        if self._numbering and not all(map(_keeps_ids, self._numbering, now)):
            self._stale.update(self._fresh)
            self._fresh.clear()
            self._all_stale = True
        self._numbering = now


def _keeps_ids(old: Vocabulary, new: Vocabulary) -> bool:
    if old is new or not old.symbols:
        return True
    return all(a == b for a, b in zip(old.symbols, new.symbols or (), strict=False))


def _owner(array: np.ndarray) -> np.ndarray:
    return array.base if isinstance(array.base, np.ndarray) else array
