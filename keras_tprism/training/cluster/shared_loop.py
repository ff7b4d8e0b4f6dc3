"""The training loop and its checkpoint, for processes that take every decision together."""

from __future__ import annotations

import math
import os
import signal
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_tprism.data.text import FilePath
from keras_tprism.errors import TPrismError
from keras_tprism.training.checkpoint import Checkpoint, State, notes_in
from keras_tprism.training.cluster.peers import Peers
from keras_tprism.training.cluster.shares import Share
from keras_tprism.training.loop import Loop, Measured


class SharedLoop(Loop):
    """Goes by the clock and the figures of process 0. Ctrl-C in one process stops them all."""

    def __init__(self, peers: Peers, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._peers, self._interrupted = peers, False

    def run(self, checkpoint: Checkpoint | None = None, cut_off: float = math.inf) -> str:
        def note(*_: object) -> None:
            self._interrupted = True
            signal.signal(signal.SIGINT, usual)  # A second one does not wait for the others.

        usual = signal.signal(signal.SIGINT, note)
        try:
            return super().run(checkpoint, cut_off)
        finally:
            signal.signal(signal.SIGINT, usual)

    def _after_steps(self, loss: float, reached: int) -> None:
        super()._after_steps(loss, reached)
        if any(self._peers.gather(self._interrupted)):
            raise KeyboardInterrupt

    def _share(self, order: np.ndarray) -> np.ndarray:
        if keras.distribution.distribution().device_mesh.shape[0] == 1:
            return order
        return np.split(order, self._peers.count, axis=1)[self._peers.number]

    def _agreed(self, value: Measured) -> Measured:
        return self._peers.first(value)

    def _snapshot(self) -> list[np.ndarray]:
        return [np.asarray(Share(weight)) for weight in self._model.weights]

    def _restore(self, weights: list[np.ndarray]) -> None:
        for weight, values in zip(self._model.weights, weights, strict=True):
            Share(weight).assign(values)


def checkpoint_files(output: FilePath, number: int) -> tuple[Path, Path]:
    """A process's checkpoint, and where a newer one waits until all processes have theirs."""
    name = f"{os.fspath(output)}.checkpoint-{number}"
    return Path(name), Path(f"{name}.new")


class SharedCheckpoint(Checkpoint):
    """Each process keeps its own share, so they need no common disk.

    Whenever they are killed, there is a moment of the run for which all of them have a file.
    """

    def __init__(
        self, peers: Peers, output: FilePath, fingerprint: str, chosen: Mapping[str, float]
    ) -> None:
        path, self._new = checkpoint_files(output, peers.number)
        super().__init__(path, fingerprint, chosen)
        self._peers = peers

    def _is_due(self) -> bool:
        return all(self._peers.gather(super()._is_due()))

    def _write(self, path: Path, state: State, variables: Sequence[keras.Variable]) -> None:
        problem = None
        try:
            super()._write(self._new, state, list(map(Share, variables)))
        except TPrismError as error:
            problem = f"Process {self._peers.number}: {error}"
        if problems := list(filter(None, self._peers.gather(problem))):
            self._new.unlink(missing_ok=True)
            raise TPrismError(problems[0])
        os.replace(self._new, path)

    def restore(self, variables: Sequence[keras.Variable]) -> State:
        every = self._peers.gather([self._moment(self.path), self._moment(self._new)])
        latest = max(set(every[0]).intersection(*every), default=0)
        if not latest and (furthest := max(kept for kept, _ in every)):
            behind = next(n for n, moments in enumerate(every) if furthest not in moments)
            raise TPrismError(
                f"Process {behind} lacks its part of this run's checkpoint, or that is damaged or "
                "out of date. Put the file back beside its output, or start afresh with --restart."
            )
        if latest and latest == every[self._peers.number][1]:
            os.replace(self._new, self.path)
        self._new.unlink(missing_ok=True)
        return super().restore(list(map(Share, variables)))

    def _moment(self, path: Path) -> float:
        """The seconds that this run had trained when it wrote the file. Otherwise zero."""
        notes = notes_in(path)
        return notes[1][-1]["seconds"] if notes and notes[0] == self._fingerprint else 0
