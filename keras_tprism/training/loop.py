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
from keras_tprism.optimizers import LazyAdagrad
from keras_tprism.ranking.metrics import HITS, Ranking
from keras_tprism.training.checkpoint import Checkpoint, State
from keras_tprism.training.progress import Progress
from keras_tprism.training.settings import Settings
from keras_tprism.training.streaming import batches

_STEPS_A_CALL = 8
_STEPS_A_ROUND = 100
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
            optimizer=LazyAdagrad(settings.learning_rate),
            jit_compile=layer.supports_jit and keras.backend.backend() != "torch",
            steps_per_execution=1 if keras.backend.backend() == "torch" else _STEPS_A_CALL,
        )
        self._model.optimizer.build(self._model.trainable_variables)
        self.state = State()

    @property
    def _variables(self) -> list[keras.Variable]:
        return [*self._model.variables, *self._model.optimizer.variables]

    @property
    def _epoch(self) -> int:
        return int(self.state.history[-1]["epoch"]) if self.state.history else 0

    def run(self, checkpoint: Checkpoint | None) -> str:
        """Returns why it stopped: `"converged"`, `"epochs"` or `"interrupted"`."""
        settings = self._settings
        if checkpoint is not None:
            self.state = checkpoint.restore(self._variables)
        if self._epoch:
            self._progress.say(f"Resuming from the checkpoint after epoch {self._epoch}.")
        try:
            while self._epoch < settings.epochs and self.state.stalled < settings.patience:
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

    def _round(self) -> dict[str, float]:
        start, size = time.monotonic(), self._settings.batch_size
        count = min(math.ceil(_STEPS_A_ROUND * size / len(self._rows)), 10)
        last = min(self._epoch + count, self._settings.epochs)
        order = np.concatenate(
            [
                np.random.default_rng([self._seed, epoch]).permutation(len(self._rows))
                for epoch in range(self._epoch, last)
            ]
        )
        # A few rows come twice, because a short batch would be compiled anew.
        steps = math.ceil(len(order) / size / _STEPS_A_CALL) * _STEPS_A_CALL
        rows = self._rows[self._share(np.resize(order, (steps, size))).ravel()]
        with self._progress.bar(f"Epoch {last}", steps, "step") as bar:

            def after_steps(step: int, logs: dict[str, float]) -> None:
                self._require_finite(logs["loss"], last)
                bar.update(step + 1 - bar.n)

            watcher = _AfterSteps(after_steps)
            data: dict[str, Any] = {"x": rows, "batch_size": len(rows) // steps}
            if keras.backend.backend() == "tensorflow":
                data = {"x": batches(rows, data["batch_size"])}
            fitted = self._model.fit(**data, shuffle=False, verbose=0, callbacks=[watcher])
        figures = {"epoch": last, "loss": float(fitted.history["loss"][0])}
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

    def _require_finite(self, loss: float, epoch: int) -> None:
        if not math.isfinite(loss):
            raise TPrismError(
                f"The loss became {'NaN' if math.isnan(loss) else 'infinite'} by epoch {epoch}, so "
                f"training stopped. Lower `learning_rate` from {self._settings.learning_rate}, and "
                "check that the program takes no log of a negative number or exp of a large one."
            )

    def _record(self, figures: dict[str, float]) -> None:
        """Replaces the state in one assignment, so that Ctrl-C never finds it half changed."""
        state, mrr = self.state, figures.get("val_mrr")
        history = [*state.history, figures]
        best, weights, stalled = state.best, state.weights, 0
        if mrr is None or mrr >= history[best]["val_mrr"]:
            best, weights = len(history) - 1, self._snapshot()
        if mrr is not None and state.history and mrr < _LEAST_GAIN * history[state.best]["val_mrr"]:
            stalled = state.stalled + 1
        if stalled > 1:
            optimizer = self._model.optimizer
            optimizer.learning_rate = float(optimizer.learning_rate) / 2
        self.state = State(history, best, weights, stalled)
        line = (
            f"Epoch {figures['epoch']:>3}  {figures['seconds']:4.0f} s  loss {figures['loss']:.4f}"
        )
        if mrr is not None:
            line += f"  validation MRR {mrr:.4f}{'  best' * (best == len(history) - 1)}"
        self._progress.say(line)
