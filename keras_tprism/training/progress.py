"""Progress on standard error: bars on a terminal, and plain lines in a log."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Unpack

import keras
import numpy as np
from tqdm import tqdm

from keras_tprism.logic.columns import Rows, Tables
from keras_tprism.ranking.metrics import Ranking, RankingOptions
from keras_tprism.ranking.scoring import Block, Scorer


@contextmanager
def each_warning_once() -> Iterator[None]:
    """A run compiles its program several times. Python forgets which warnings it has shown
    whenever any library changes a filter."""
    show, shown = warnings.showwarning, set[str]()

    def show_if_new(message: Warning | str, *place: Any, **more: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            show(message, *place, **more)

    warnings.showwarning = show_if_new
    try:
        yield
    finally:
        warnings.showwarning = show


class Progress:
    """Shows nothing unless `verbose`."""

    def __init__(self, verbose: bool) -> None:
        self._verbose = verbose

    def say(self, line: str) -> None:
        """Writes a line that stays."""
        if self._verbose:
            tqdm.write(line, file=sys.stderr)

    def bar(self, label: str, total: int, unit: str) -> tqdm:
        """A bar that disappears when it is closed."""
        hidden = None if self._verbose else True  # None leaves it to whether there is a terminal.
        return tqdm(desc=label, total=total, unit=unit, leave=False, disable=hidden)


class ShownRanking(Ranking):
    """A `Ranking` with a bar for each side."""

    def __init__(
        self,
        progress: Progress,
        model: keras.Layer,
        rows: Rows,
        known: Tables = None,
        **options: Unpack[RankingOptions],
    ) -> None:
        super().__init__(model, rows, known, **options)
        self._progress = progress

    def _blocks(self, scorer: Scorer, truth: np.ndarray) -> Iterator[Block]:
        with self._progress.bar("Ranking", len(truth), "row") as bar:
            for block in super()._blocks(scorer, truth):
                yield block
                bar.update(block[0].stop - bar.n)
