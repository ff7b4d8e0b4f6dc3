"""Progress on standard error: bars on a terminal, and plain lines in a log."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import Unpack

import keras
import numpy as np
from tqdm import tqdm

from keras_tprism.logic.columns import Rows, Tables
from keras_tprism.ranking.metrics import Ranking, RankingOptions
from keras_tprism.ranking.scoring import Block, Scorer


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
