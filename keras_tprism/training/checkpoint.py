"""The whole state of a training run, in one file."""

from __future__ import annotations

import json
import time
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import keras
import numpy as np
from keras import ops

from keras_tprism.data.text import FilePath
from keras_tprism.errors import TPrismError
from keras_tprism.training.model_files import replacing

_WORK_TO_WRITING = 10
_OVERFITTED = 0.95


@dataclass(frozen=True)
class State:
    """A run after its last validation.

    Args:
        history: The figures of each validation.
        best: The position in `history` of the best.
        weights: The model's weights at the best.
        stalled: How many validations in a row have brought no gain.
        ending: Once it has stalled or overfitted, where it did and where it now ends.
    """

    history: list[dict[str, float]] = field(default_factory=list)
    best: int = 0
    weights: list[np.ndarray] = field(default_factory=list)
    stalled: int = 0
    ending: tuple[int, int] | None = None

    @property
    def overfitted(self) -> bool:
        """Whether the last weights were validated, and are clearly worse than the best."""
        if not self.history or "val_mrr" not in self.history[-1]:
            return False
        return self.history[-1]["val_mrr"] < _OVERFITTED * max(x["val_mrr"] for x in self.history)


def notes_in(path: FilePath) -> list | None:
    """All of a file but its arrays. A fault is left for `Checkpoint.restore` to report."""
    with suppress(Exception), open(path, "rb") as file, np.load(file) as saved:
        fingerprint, history, *facts, chosen = json.loads(saved["notes"].item())
        return [fingerprint, history, *facts, dict(chosen)]
    return None


class Checkpoint:
    """Saves and restores a `State` with the variables of a model, its sampler and its optimizer.

    Args:
        path: The file.
        fingerprint: Stands for the program, data and settings. Only the same run is resumed.
        chosen: The settings that trials chose, so that a resumed run need not repeat them.
    """

    def __init__(self, path: FilePath, fingerprint: str, chosen: Mapping[str, float]) -> None:
        self.path, self._fingerprint, self._chosen = Path(path), fingerprint, dict(chosen)
        self._due = 0.0

    @staticmethod
    def choice_in(path: FilePath) -> tuple[str, dict[str, float]] | None:
        """A file's fingerprint and chosen settings."""
        notes = notes_in(path)
        return None if notes is None else (notes[0], notes[-1])

    def save(self, state: State, variables: Sequence[keras.Variable]) -> None:
        """Writes the file, unless that would take more than a tenth of the run's time."""
        start = time.monotonic()
        if not self._is_due():
            return
        try:
            self._write(self.path, state, variables)
        except TPrismError as error:
            warnings.warn(f"{error} Training goes on without a new checkpoint.", stacklevel=2)
        self._due = start + (time.monotonic() - start) * _WORK_TO_WRITING

    def _is_due(self) -> bool:
        return time.monotonic() >= self._due

    def _write(self, path: Path, state: State, variables: Sequence[keras.Variable]) -> None:
        facts = [state.history, state.best, state.stalled, state.ending]
        notes = json.dumps([self._fingerprint, *facts, self._chosen])
        arrays = {f"variable_{n}": ops.convert_to_numpy(x) for n, x in enumerate(variables)}
        arrays |= {f"best_{n}": x for n, x in enumerate(state.weights)}
        with replacing(path) as draft, open(draft, "wb") as file:
            np.savez(file, notes=notes, **arrays)

    def restore(self, variables: Sequence[keras.Variable]) -> State:
        """Assigns the saved variables and returns the state, or else the state of a new run."""
        if not self.path.exists():
            return State()
        try:
            with open(self.path, "rb") as file, np.load(file) as saved:
                fingerprint, *facts = json.loads(saved["notes"].item())
                if fingerprint != self._fingerprint:
                    return self._afresh("is of another program, data, settings or backend")
                values = [saved[f"variable_{n}"] for n in range(len(variables))]
                count = sum(name.startswith("best_") for name in saved.files)
                weights = [saved[f"best_{n}"] for n in range(count)]
        except Exception as error:  # A damaged file can fail in any way.
            raise TPrismError(
                f"{self.path} is damaged, or is not a checkpoint. Delete it to start afresh."
            ) from error
        for variable, value in zip(variables, values, strict=True):
            variable.assign(value)
        history, best, stalled, ending, _ = facts
        return State(history, best, weights, stalled, ending and tuple(ending))

    def _afresh(self, reason: str) -> State:
        warnings.warn(f"The checkpoint {self.path} {reason}. Starting afresh.", stacklevel=2)
        return State()
