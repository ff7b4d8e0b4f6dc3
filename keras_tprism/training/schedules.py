"""What a run does next: the rows of its steps, and how far its rate has fallen.

A run ends with its last row or with its budget of time, and its rate falls toward the nearer end.
The order of rows depends only on the seed and the epoch, so a resumed run takes the steps that an
unbroken one would.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import keras
import numpy as np

from keras_tprism.optimizers import LazyAdagrad, LazyAdam
from keras_tprism.training.checkpoint import State
from keras_tprism.training.settings import Settings
from keras_tprism.training.subject_batches import by_subject

_STEPS_A_ROUND, _MOST_EPOCHS_A_ROUND, _SHARE_TO_VALIDATE = 100, 10, 0.2
_COOLING = 0.4  # The last share of a run of epochs, which no validation can cut short.
_CATCHING_UP, _COPIES = 1 / 3, 4  # In this share of the cooling, held rows come so many times.
_ROUNDS, _WARMING, _COLDEST = 5, 1 / 30, 0.01
_ROWS_A_PIECE = 2**20  # Beside a budget, `steps` may be far more than memory could list.


@dataclass(frozen=True)
class Round:
    """The steps between two validations.

    Args:
        steps: How many it has.
        pieces: The numbers of each step's rows, for some steps at a time.
        first, last: Where it starts and ends, in the schedule's `unit`.
        until: The share of the budget at which it is cut short.
        refits: Whether it trains on the validation rows too.
    """

    steps: int
    pieces: Iterable[np.ndarray]
    first: float
    last: float
    until: float
    refits: bool = False


@dataclass(frozen=True, eq=False)
class Schedule(ABC):
    """Args:
    rows: How many there are to train on.
    held: How many validation rows follow them, to be trained on at the end.
    subjects: Those of all these rows, if a batch is to hold the neighbourhoods of a few.
    validation: What one costs, in epochs.
    """

    settings: Settings
    seed: int
    rows: int
    held: int = 0
    subjects: np.ndarray | None = None
    validation: float = 0.0

    unit: ClassVar[str]
    steps_a_call: ClassVar[int]
    noise: ClassVar[float]  # Later weights are kept unless their MRR is lower by more than this.
    optimizer: ClassVar[type[keras.Optimizer]]

    @staticmethod
    def of(
        settings: Settings,
        seed: int,
        rows: int,
        held: int = 0,
        subjects: np.ndarray | None = None,
        validation: float = 0.0,
    ) -> Schedule:
        kind = Epochs if settings.steps is None else Steps
        return kind(settings, seed, rows, held, subjects, validation)

    def done(self, state: State) -> int:
        return math.ceil(state.history[-1][self.unit]) if state.history else 0

    @abstractmethod
    def end(self, state: State) -> int:
        """Where the run ends, if it has the time."""

    @abstractmethod
    def next_round(self, state: State, spent: float) -> Round:
        """`spent` is the share of the budget that is gone."""

    @abstractmethod
    def heat(self, state: State, position: float, spent: float) -> float:
        """The share of the highest rate."""

    @abstractmethod
    def reached(self, position: float) -> dict[str, float]:
        """A position as the history has it."""

    def may_stall(self, state: State, spent: float) -> bool:
        return True

    def ending(self, state: State) -> tuple[int, int]:
        """Where a run that has stalled or overfitted goes on from, and where it then ends."""
        return self.done(state), self.done(state)

    def _shuffled(self, epoch: int, copies: int = 0) -> np.ndarray:
        """An epoch's rows, with so many copies of each held one."""
        held = np.arange(self.rows, self.rows + self.held)
        rows = np.concatenate([np.arange(self.rows), np.tile(held, copies)])
        random = np.random.default_rng([self.seed, epoch])
        if self.subjects is None:
            return random.permutation(rows)
        return rows[by_subject(self.subjects[rows], self.settings.batch_size, random)]


class Epochs(Schedule):
    """Adagrad at a rate that falls evenly to zero, and more steeply once validation has stalled."""

    unit, steps_a_call, noise, optimizer = "epoch", 8, 0.0, LazyAdagrad

    def _cooling(self, state: State) -> tuple[int, int]:
        epochs = self.settings.epochs
        return state.ending or (math.ceil((1 - _COOLING) * epochs - 0.5), epochs)

    def end(self, state: State) -> int:
        return self._cooling(state)[1]

    def may_stall(self, state: State, spent: float) -> bool:
        return self.done(state) < self._cooling(state)[0] and spent < 1 - _COOLING

    def ending(self, state: State) -> tuple[int, int]:
        """The cooling is in proportion to the epochs behind the weights that it starts from."""
        done = self.done(state)
        kept = math.ceil(state.history[state.best]["epoch"]) if state.overfitted else done
        return done, min(done - kept + math.ceil(kept / (1 - _COOLING)), self.settings.epochs)

    def next_round(self, state: State, spent: float) -> Round:
        size, first = self.settings.batch_size, self.done(state)
        cooling = bool(state.history) and not self.may_stall(state, spent)
        count = max(_STEPS_A_ROUND * size / self.rows, self.validation / _SHARE_TO_VALIDATE)
        count = min(math.ceil(count), _MOST_EPOCHS_A_ROUND)
        last = min(first + count, self._cooling(state)[cooling])
        order = np.concatenate(
            [self._shuffled(n, cooling * self._copies(state, n)) for n in range(first, last)]
        )
        # A few rows come twice, because a short batch would be compiled anew.
        steps = math.ceil(len(order) / size / self.steps_a_call) * self.steps_a_call
        until = 1.0 if cooling or last == self.end(state) else 1 - _COOLING
        batches = np.resize(order, (steps, size))
        return Round(steps, [batches], first, last, until, cooling and self.held > 0)

    def _copies(self, state: State, epoch: int) -> int:
        """Held rows return when the rate is already low, so at first they come more often."""
        start, end = self._cooling(state)
        return _COPIES if epoch < start + _CATCHING_UP * (end - start) else 1

    def heat(self, state: State, position: float, spent: float) -> float:
        start, end = self._cooling(state)
        left = (end - position) / (end - start) if end > start else 1.0
        planned = 1 - min(position, start) / self.settings.epochs
        return max(min(planned * min(left, 1.0), 1 - spent), _COLDEST)

    def reached(self, position: float) -> dict[str, float]:
        return {"epoch": int(position) if position == int(position) else float(f"{position:.4g}")}


class Steps(Schedule):
    """Adam, whose rate rises and then falls along a cosine. It suits weights that rows share."""

    unit, steps_a_call, optimizer = "step", 1, LazyAdam
    noise = 0.01  # On few rows, so small a fall in MRR says less than the falling rate does.

    def end(self, state: State) -> int:
        return self.settings.steps or 0

    def next_round(self, state: State, spent: float) -> Round:
        first, end = self.done(state), self.end(state)
        last = min(first + math.ceil(end / _ROUNDS), end)
        most = math.ceil(max(_ROWS_A_PIECE, self.rows) / self.settings.batch_size)
        pieces = (self._batches(n, min(n + most, last)) for n in range(first, last, most))
        until = min((round(spent * _ROUNDS) + 1) / _ROUNDS, 1.0)
        return Round(last - first, pieces, first, last, until)

    def _batches(self, first: int, last: int) -> np.ndarray:
        size = self.settings.batch_size
        epoch, skipped = divmod(first * size, self.rows)
        epochs = range(epoch, math.ceil(last * size / self.rows))
        order = np.concatenate([self._shuffled(n) for n in epochs])
        return order[skipped : skipped + (last - first) * size].reshape(-1, size)

    def heat(self, state: State, position: float, spent: float) -> float:
        gone = max(position / self.end(state), spent)
        rising = 0.1 + 0.9 * gone / _WARMING if self.end(state) * _WARMING >= 1 else 1.0
        return min(rising, _COLDEST + (1 - _COLDEST) * math.cos(gone * math.pi / 2) ** 2)

    def reached(self, position: float) -> dict[str, float]:
        step = round(position)
        return {"epoch": round(step * self.settings.batch_size / self.rows, 2), "step": step}
