"""Progress on standard error: bars on a terminal, and plain lines in a log."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse
from tqdm import tqdm

from keras_tprism.logic.graph import Ints
from keras_tprism.ranking.metrics import Ranking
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

    def __init__(self, progress: Progress, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._progress = progress

    def _ranks(self, scorer: Scorer, truth: np.ndarray, answers: sparse.csr_array) -> np.ndarray:
        def blocks(frame: pd.DataFrame, truth: Ints) -> Iterator[Block]:
            with self._progress.bar("Ranking", len(truth), "row") as bar:
                for block in scorer.blocks(frame, truth):
                    yield block
                    bar.update(block[0].stop - bar.n)

        shown = cast(Scorer, SimpleNamespace(blocks=blocks))
        return super()._ranks(shown, truth, answers)
