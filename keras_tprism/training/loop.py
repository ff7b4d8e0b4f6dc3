"""The training loop: rounds of steps, each followed by a validation."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import keras
import numpy as np

from keras_tprism.errors import TPrismError
from keras_tprism.layer import TPrismLayer
from keras_tprism.ranking.metrics import HITS, Ranking
from keras_tprism.runtime.backend.memory import reused_memory
from keras_tprism.training.checkpoint import Checkpoint, State
from keras_tprism.training.progress import Progress
from keras_tprism.training.schedules import Round, Schedule
from keras_tprism.training.streaming import batches

_LEAST_GAIN = 1.002
_LOGGED = ("mrr", *(f"hits@{k}" for k in HITS))

Measured = TypeVar("Measured", float, dict[str, float])


def as_model(layer: TPrismLayer) -> keras.Model:
    """A built model of one layer whose inputs are all columns."""
    return keras.Sequential([keras.Input((len(layer.roles),), dtype="int32"), layer])


class _AfterSteps(keras.callbacks.Callback):
    """Keras calls this in the training thread, so what it raises stops `fit` at once."""

    def __init__(self, function: Callable[[keras.Model, int, float], None]) -> None:
        super().__init__()
        self._function = function

    def on_train_batch_end(self, batch: int, logs: dict[str, float]) -> None:
        # On JAX, asking for `self.model` is what lets a new rate reach the next step.
        self._function(self.model, batch + 1, float(logs["loss"]))


class Loop:
    """Trains a layer along a schedule, and leaves it with its best weights.

    Args:
        rows: The encoded rows that the schedule numbers.
        seconds: The budget of time, which a resumed run shares with its earlier parts.
        finish: What is done to trained weights, before each validation and at the end.
    """

    def __init__(
        self,
        layer: TPrismLayer,
        rows: np.ndarray,
        ranking: Ranking | None,
        schedule: Schedule,
        progress: Progress,
        seconds: float = math.inf,
        finish: Callable[[], None] | None = None,
    ) -> None:
        self._rows, self._ranking, self._schedule, self._finish = rows, ranking, schedule, finish
        self._progress, self._budget, self._settings = progress, seconds, schedule.settings
        self._model = as_model(layer)
        if not self._model.trainable_weights:
            raise TPrismError(f"The goal {layer.goal} has no tensor to train.")
        torch = keras.backend.backend() == "torch"
        self._model.compile(
            optimizer=schedule.optimizer(float(self._settings.learning_rate)),
            jit_compile=layer.supports_jit and not torch,
            steps_per_execution=1 if torch else schedule.steps_a_call,
        )
        self._model.optimizer.build(self._model.trainable_variables)
        self.state, self._start, self._cut_off = State(), 0.0, math.inf
        self._compiling, self._validating = 0.0, 0.0  # In seconds.

    @property
    def variables(self) -> list[keras.Variable]:
        return [*self._model.variables, *self._model.optimizer.variables]

    def run(self, checkpoint: Checkpoint | None = None, cut_off: float = math.inf) -> str:
        """Returns why it stopped: `"converged"`, `"epochs"`, `"minutes"` or `"interrupted"`.

        Args:
            cut_off: When to give up, on the monotonic clock. The schedule does not prepare for it.
        """
        schedule, self._cut_off = self._schedule, cut_off
        self.state = State() if checkpoint is None else checkpoint.restore(self.variables)
        if done := schedule.done(self.state):
            self._progress.say(f"Resuming from the checkpoint after {schedule.unit} {done}.")
        self._start = time.monotonic() - (self.state.history[-1]["seconds"] if done else 0)
        try:
            while (reason := self._reason()) is None:
                self._record(self._round())
                if checkpoint is not None:
                    checkpoint.save(self.state, self.variables)
        except KeyboardInterrupt:
            if not self.state.history:
                raise
            reason = "interrupted"
        self._restore(self.state.weights)
        if self._finish is not None:
            self._finish()
        return reason

    def _reason(self) -> str | None:
        state = self.state
        if state.history and state.history[-1][self._schedule.unit] >= self._schedule.end(state):
            return "converged" if state.ending else "epochs"
        last = self._schedule.done(state) >= self._schedule.end(state)  # It was cut short.
        return "minutes" if state.history and (last or self._spent() >= 1) else None

    def _spent(self) -> float:
        """The share of the time for steps that is gone. Compiling takes some of the budget first,
        and so does the validation that is still to come."""
        if self._budget == math.inf:
            return float(time.monotonic() >= self._cut_off)
        left = self._start + self._budget - time.monotonic() - self._validating
        return min(self._agreed(1 - left / max(self._budget - self._compiling, 1e-9)), 1.0)

    def _round(self) -> dict[str, float]:
        state, spent = self.state, self._spent()
        if state.overfitted and not state.ending and not self._schedule.may_stall(state, spent):
            self.state = self._ending(state)
        plan = self._schedule.next_round(self.state, spent)
        figures = self._steps(plan)
        if self._ranking is not None and not plan.refits:
            start, metrics = time.monotonic(), self._validated(self._ranking)
            figures |= {f"val_{name}": metrics[name] for name in _LOGGED}
            self._validating = time.monotonic() - start
        return self._agreed(figures | {"seconds": time.monotonic() - self._start})

    def _validated(self, ranking: Ranking) -> dict[str, float]:
        if self._finish is None:
            return ranking.metrics()
        trained = self._snapshot()
        self._finish()
        metrics = ranking.metrics()
        self._restore(trained)
        return metrics

    def _steps(self, plan: Round) -> dict[str, float]:
        schedule, position, start = self._schedule, plan.first, time.monotonic()
        losses: list[float] = []
        taken: list[int] = []  # The steps of each piece.

        def set_rate(model: keras.Model, spent: float) -> None:
            heat = schedule.heat(self.state, position, spent)
            model.optimizer.learning_rate = self._settings.learning_rate * heat

        def after_steps(model: keras.Model, steps: int, loss: float) -> None:
            nonlocal position
            self._after_steps(loss, math.ceil(plan.last))
            self._compiling = self._compiling or time.monotonic() - start
            bar.update(steps - taken[-1])
            taken[-1], spent = steps, self._spent()
            position = plan.first + (plan.last - plan.first) * sum(taken) / plan.steps
            model.stop_training = spent >= plan.until
            set_rate(model, spent)

        set_rate(self._model, self._spent())
        with self._progress.bar(f"{schedule.unit.title()} {plan.last}", plan.steps, "step") as bar:
            for piece in plan.pieces:
                taken.append(0)
                losses.append(self._fit(piece, _AfterSteps(after_steps)))
                if self._model.stop_training:
                    break
        return {**schedule.reached(position), "loss": float(np.average(losses, weights=taken))}

    def _fit(self, order: np.ndarray, watcher: _AfterSteps) -> float:
        """Takes a step for each row of `order`, and returns their mean loss."""
        rows = self._rows[self._share(order).ravel()]
        size = len(rows) // len(order)
        data = (
            (batches(rows, size),)
            if keras.backend.backend() == "tensorflow"
            else (rows, None, size)
        )
        with reused_memory():
            fitted = self._model.fit(*data, shuffle=False, verbose=0, callbacks=[watcher])
        return float(fitted.history["loss"][0])

    def _record(self, figures: dict[str, float]) -> None:
        """Replaces the state in one assignment, so that Ctrl-C never finds it half changed."""
        old, schedule, mrr = self.state, self._schedule, figures.get("val_mrr")
        state = replace(old, history=[*old.history, figures])
        highest = max(x.get("val_mrr", 0.0) for x in state.history)
        if best := mrr is None or mrr >= highest - schedule.noise:
            state = replace(state, best=len(old.history), weights=self._snapshot())
        if mrr is not None and old.history and schedule.may_stall(state, self._spent()):
            gained = mrr >= _LEAST_GAIN * old.history[old.best]["val_mrr"]
            state = replace(state, stalled=0 if gained else old.stalled + 1)
            if state.stalled >= self._settings.patience:
                state = self._ending(state)
        self.state = state
        if mrr is None and old.history and "val_mrr" in old.history[-1]:
            self._progress.say("Training on the held-out rows too.")
        line = f"{schedule.unit.title()} {figures[schedule.unit]:>3}  {figures['seconds']:4.0f} s"
        line += f"  loss {figures['loss']:.4f}"
        if mrr is not None:
            line += f"  validation MRR {mrr:.4f}"
            line += "  best" if mrr == highest else "  kept" * best
        self._progress.say(line)

    def _ending(self, state: State) -> State:
        """Plans the last epochs, which start from the best weights after overfitting."""
        if state.overfitted:
            self._restore(state.weights)
        return replace(state, ending=self._schedule.ending(state))

    def _after_steps(self, loss: float, reached: int) -> None:
        if not math.isfinite(loss):
            kind, rate = "NaN" if math.isnan(loss) else "infinite", self._settings.learning_rate
            raise TPrismError(
                f"The loss became {kind} by {self._schedule.unit} {reached}, so training stopped. "
                f"Lower `learning_rate` from {rate}, and "
                "check that the program takes no log of a negative number or exp of a large one."
            )

    # The rest is what differs when several processes train together.

    def _share(self, order: np.ndarray) -> np.ndarray:
        """The part of each batch that this process trains on."""
        return order

    def _agreed(self, value: Measured) -> Measured:
        """What all processes take a measurement to be."""
        return value

    def _snapshot(self) -> list[np.ndarray]:
        return self._model.get_weights()

    def _restore(self, weights: list[np.ndarray]) -> None:
        self._model.set_weights(weights)
