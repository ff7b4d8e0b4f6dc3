"""The training loop: rounds of steps, each followed by a validation."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from keras_tprism.errors import TPrismError
from keras_tprism.layer import TPrismLayer
from keras_tprism.optimizers import LazyAdagrad, LazyAdam
from keras_tprism.ranking.metrics import HITS, Ranking
from keras_tprism.training.checkpoint import Checkpoint, State
from keras_tprism.training.progress import Progress
from keras_tprism.training.settings import Settings
from keras_tprism.training.streaming import batches

_STEPS_A_CALL = 8
_STEPS_A_ROUND = 100
_ROUNDS = 5
_LEAST_GAIN = 1.002
_LOGGED = ("mrr", *(f"hits@{k}" for k in HITS))


def as_model(layer: TPrismLayer) -> keras.Model:
    """A built model of one layer whose inputs are all columns."""
    return keras.Sequential([keras.Input((len(layer.roles),), dtype="int32"), layer])


class _AfterSteps(keras.callbacks.Callback):
    """Keras calls this in the training thread, so what it raises stops `fit` at once."""

    def __init__(self, function: Callable[[int, dict[str, float]], None]) -> None:
        super().__init__()
        self._function = function

    def on_train_batch_end(self, batch: int, logs: dict[str, float]) -> None:
        self._function(batch, logs)


class Loop:
    """Trains a layer until its validation MRR stalls, and leaves it with its best weights.

    A round is an epoch, or as many as make validating worthwhile. Its order of rows depends only
    on the seed and the epoch, so a resumed run takes the steps that an unbroken one would.
    """

    unit, _steps_a_call, _noise = "epoch", _STEPS_A_CALL, 0.0

    def __init__(
        self,
        layer: TPrismLayer,
        rows: np.ndarray,
        ranking: Ranking | None,
        settings: Settings,
        seed: int,
        progress: Progress,
    ) -> None:
        self._rows, self._ranking, self._settings = rows, ranking, settings
        self._seed, self._progress = seed, progress
        self._model = as_model(layer)
        if not self._model.trainable_weights:
            raise TPrismError(f"The goal {layer.goal} has no tensor to train.")
        self._model.compile(
            optimizer=self._optimizer(),
            jit_compile=layer.supports_jit and keras.backend.backend() != "torch",
            steps_per_execution=1 if keras.backend.backend() == "torch" else self._steps_a_call,
        )
        self._model.optimizer.build(self._model.trainable_variables)
        self.state = State()

    def _optimizer(self) -> keras.Optimizer:
        return LazyAdagrad(self._settings.learning_rate)

    @property
    def _variables(self) -> list[keras.Variable]:
        return [*self._model.variables, *self._model.optimizer.variables]

    @property
    def _done(self) -> int:
        """How far the run has come, in its `unit`."""
        return int(self.state.history[-1][self.unit]) if self.state.history else 0

    @property
    def _length(self) -> int:
        return self._settings.epochs

    def run(self, checkpoint: Checkpoint | None) -> str:
        """Returns why it stopped: `"converged"`, `"epochs"` or `"interrupted"`."""
        settings = self._settings
        if checkpoint is not None:
            self.state = checkpoint.restore(self._variables)
        if self._done:
            self._progress.say(f"Resuming from the checkpoint after {self.unit} {self._done}.")
        try:
            while self._done < self._length and self.state.stalled < settings.patience:
                self._record(self._round())
                if checkpoint is not None:
                    checkpoint.save(self.state, self._variables)
            reason = "converged" if self.state.stalled >= settings.patience else "epochs"
        except KeyboardInterrupt:
            if not self.state.history:
                raise
            reason = "interrupted"
        if self.state.weights:
            self._model.set_weights(self.state.weights)
        return reason

    def _shuffled(self, epochs: range) -> np.ndarray:
        draws = (np.random.default_rng([self._seed, epoch]) for epoch in epochs)
        return np.concatenate([random.permutation(len(self._rows)) for random in draws])

    def _next_batches(self) -> tuple[np.ndarray, dict[str, float]]:
        """The rows of each step of a round, and how far the run has then come."""
        size = self._settings.batch_size
        count = min(math.ceil(_STEPS_A_ROUND * size / len(self._rows)), 10)
        last = min(self._done + count, self._length)
        order = self._shuffled(range(self._done, last))
        # A few rows come twice, because a short batch would be compiled anew.
        steps = math.ceil(len(order) / size / _STEPS_A_CALL) * _STEPS_A_CALL
        return np.resize(order, (steps, size)), {"epoch": last}

    def _round(self) -> dict[str, float]:
        start, (order, reached) = time.monotonic(), self._next_batches()
        rows, steps, last = (
            self._rows[self._share(order).ravel()],
            len(order),
            int(reached[self.unit]),
        )
        with self._progress.bar(f"{self.unit.title()} {last}", steps, "step") as bar:

            def after_steps(step: int, logs: dict[str, float]) -> None:
                self._require_finite(logs["loss"], last)
                bar.update(step + 1 - bar.n)

            watcher = _AfterSteps(after_steps)
            data: dict[str, Any] = {"x": rows, "batch_size": len(rows) // steps}
            if keras.backend.backend() == "tensorflow":
                data = {"x": batches(rows, data["batch_size"])}
            fitted = self._model.fit(**data, shuffle=False, verbose=0, callbacks=[watcher])
        figures = {**reached, "loss": float(fitted.history["loss"][0])}
        if self._ranking is not None:
            metrics = self._ranking.metrics()
            figures |= {f"val_{name}": metrics[name] for name in _LOGGED}
        earlier = self.state.history[-1]["seconds"] if self.state.history else 0
        return figures | {"seconds": earlier + time.monotonic() - start}

    def _share(self, order: np.ndarray) -> np.ndarray:
        """The part of each batch that this process trains on."""
        return order

    def _snapshot(self) -> list[np.ndarray]:
        return self._model.get_weights()

    def _require_finite(self, loss: float, reached: int) -> None:
        if not math.isfinite(loss):
            kind, rate = "NaN" if math.isnan(loss) else "infinite", self._settings.learning_rate
            raise TPrismError(
                f"The loss became {kind} by {self.unit} {reached}, so training stopped. Lower "
                f"`learning_rate` from {rate}, and "
                "check that the program takes no log of a negative number or exp of a large one."
            )

    def _slow_down(self) -> None:
        optimizer = self._model.optimizer
        optimizer.learning_rate = float(optimizer.learning_rate) / 2

    def _record(self, figures: dict[str, float]) -> None:
        """Replaces the state in one assignment, so that Ctrl-C never finds it half changed."""
        state, mrr = self.state, figures.get("val_mrr")
        history = [*state.history, figures]
        best, weights, stalled = state.best, state.weights, 0
        if mrr is None or mrr >= max(x["val_mrr"] for x in history) - self._noise:
            best, weights = len(history) - 1, self._snapshot()
        if mrr is not None and state.history and mrr < _LEAST_GAIN * history[state.best]["val_mrr"]:
            stalled = state.stalled + 1
        if stalled > 1:
            self._slow_down()
        self.state = State(history, best, weights, stalled)
        line = f"{self.unit.title()} {figures[self.unit]:>3}  {figures['seconds']:4.0f} s"
        line += f"  loss {figures['loss']:.4f}"
        if mrr is not None:
            line += f"  validation MRR {mrr:.4f}{'  best' * (best == len(history) - 1)}"
        self._progress.say(line)


class ScheduledLoop(Loop):
    """A fixed number of steps of Adam, in a few rounds. It is for weights that all rows share."""

    unit, _steps_a_call = "step", 1
    _noise = 0.01  # On few rows, so small a fall in MRR says less than the falling rate does.

    @property
    def _length(self) -> int:
        return self._settings.steps or 0

    def _optimizer(self) -> keras.Optimizer:
        warmup, rate = self._length // 30, self._settings.learning_rate
        schedule = keras.optimizers.schedules.CosineDecay(
            rate / 10, self._length - warmup, 0.01, warmup_target=rate, warmup_steps=warmup
        )
        return LazyAdam(schedule if warmup else rate)

    def _slow_down(self) -> None:
        """The schedule does."""

    def _next_batches(self) -> tuple[np.ndarray, dict[str, float]]:
        size, count = self._settings.batch_size, len(self._rows)
        last = min(self._done + math.ceil(self._length / _ROUNDS), self._length)
        first, skipped = divmod(self._done * size, count)
        order = self._shuffled(range(first, math.ceil(last * size / count)))
        order = order[skipped : skipped + (last - self._done) * size]
        return order.reshape(-1, size), {"epoch": round(last * size / count, 2), "step": last}
