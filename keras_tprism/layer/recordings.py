"""On PyTorch, a plain step is recorded once for each size of batch, and from then on replayed."""

from __future__ import annotations

import weakref
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import keras

from keras_tprism.layer.goals import Evaluate, Goals
from keras_tprism.layer.objective import Objective, draw
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.executable import Executable

if keras.backend.backend() == "torch":
    from keras_tprism.runtime.backend.recording_torch import Recording
    from keras_tprism.runtime.backend.rows_torch import gives_rows

_MOST = 8  # Where sizes or settings keep changing, recording would cost more than it saves.

_made: weakref.WeakKeyDictionary[Executable, dict[Hashable, Recording | None]]
_made = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Recordings:
    """Those of one layer."""

    executable: Executable
    objective: Objective
    regularizers: Sequence[keras.Regularizer | None]
    both_ways: bool

    def evaluated(
        self, evaluate: Evaluate, bare: Evaluate, goals: Goals, seed: keras.random.SeedGenerator
    ) -> tuple[Array, list[Array]]:
        """What `evaluate(goals)` gives, with the losses as one. `bare` gives the output alone."""
        tables = [x.value for x in self.executable.store.weights.values() if x.trainable]
        learned = goals.weights is not None and goals.weights.requires_grad
        if learned or not gives_rows(tables[0]):
            return evaluate(goals)
        loss, count = self.objective.loss, goals.count * (2 if self.both_ways else 1)
        sampled = self.objective.sampled(self.executable.program)
        arrays = [*goals.ids.values(), *(draw(loss, count, n, seed) for n in sampled.values())]
        arrays += [] if goals.weights is None else [goals.weights]

        def function(*arrays: Array) -> tuple[Array, Array]:
            given = iter(arrays)
            ids, samples = ({slot: next(given) for slot in x} for x in (goals.ids, sampled))
            output, parts = evaluate(
                replace(goals, ids=ids, samples=samples, weights=next(given, None))
            )
            return output, sum(parts[1:], parts[0])

        made, key = _made.setdefault(self.executable, {}), self._key(goals)
        if key not in made and len(made) < _MOST:
            made[key] = None
            with suppress(RuntimeError):  # A kernel read a value. Any other error comes again.
                made[key] = Recording(function, arrays, tables)
        recording = made.get(key)
        if recording is None:
            output, total = function(*arrays)
        else:
            output, total = recording.replay(arrays, lambda: bare(goals)[0])
        return output, [total]

    def _key(self, goals: Goals) -> Hashable:
        """All that a recording holds fixed. A callback may change any of it between two steps."""
        tables = [x.value for x in self.executable.store.weights.values()]
        settings = [x and x.get_config() for x in (self.objective.loss, *self.regularizers)]
        return (
            goals.count,
            goals.weights is None,
            self.both_ways,
            repr(settings),
            *((id(x), x.device, x.requires_grad) for x in tables),
        )
