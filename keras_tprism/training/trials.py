"""Short runs that choose the settings which no rule on a graph's size gets right."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import keras
import numpy as np
from keras import ops
from scipy import special

from keras_tprism.regularizers import N3
from keras_tprism.runtime.arrays import Array
from keras_tprism.training.job import TrainingJob
from keras_tprism.training.layer_factory import entities_in
from keras_tprism.training.loop import Loop
from keras_tprism.training.progress import Progress
from keras_tprism.training.schedules import Schedule
from keras_tprism.training.settings import Settings

_FACTOR, _MOST_TRIALS, _CLEARLY_WORSE = 3.0, 6, 0.1
_SHARE_OF_BUDGET = 0.3
_FEW_VISITS, _MOST_RAISED = 96, 2.5
# Twice the width must bring so much merit. Past a certain merit it is not tried, because most
# answers are then first already, and wider margins would change few ranks.
_GAIN_FOR_WIDTH, _WIDE_ENOUGH = 1.02, 1 / 3
_RIVALS, _HOPELESS, _SHARPNESS = 128, 0.01, np.geomspace(1 / 4, 8, 41)


class _AdjustableN3(keras.Layer):
    """Its strength is a variable, so that one compiled step serves all trials."""

    def __init__(self, complex_axis: int | None) -> None:
        super().__init__()
        self._unit = N3(1.0, complex_axis)
        self.strength = self.add_weight(shape=(), initializer="zeros", trainable=False)

    def penalty(self, rows: Array) -> Array:
        return ops.cast(self.strength, rows.dtype) * self._unit(rows)


class _Trial:
    """A short run, which can be repeated from the same start with another strength of N3.

    Args:
        reserved: The seconds of the budget that are for the run itself.
    """

    def __init__(self, job: TrainingJob, settings: Settings, reserved: float) -> None:
        self._job, self._settings, self._reserved = job, settings, reserved
        self._n3 = _AdjustableN3(job.profile.complex_axis)
        layer = job.layer(settings, self._n3.penalty)
        layer.penalty = self._n3  # JAX reads only the variables that a model has.
        rows, self._ranking = layer.encode(job.rows), job.ranking(layer)
        schedule = Schedule.of(settings, job.seed, len(rows))
        self._loop = Loop(layer, rows, None, schedule, Progress(False))
        self._start = [ops.convert_to_numpy(variable) for variable in self._loop.variables]

    def __call__(self, strength: float) -> float | None:
        """The merit of the result, or None if the time for trials runs out."""
        for variable, value in zip(self._loop.variables, self._start, strict=True):
            variable.assign(value)
        self._n3.strength.assign(strength)
        reason = self._loop.run(None, self._job.deadline - self._reserved)
        if reason == "interrupted":
            raise KeyboardInterrupt
        if reason == "minutes" or self._ranking is None:
            return None
        merit = steady_merit(self._ranking.margins(_RIVALS))
        extra = ", twice as wide" * (self._settings.widening > 1)
        self._job.progress.say(f"Trial with regularization {strength:.2g}{extra}: {merit:.4f}")
        return merit


def chosen_by_trials(job: TrainingJob) -> dict[str, float]:
    """Values for the job's open settings, as far as its budget allows."""
    settings, chosen = job.settings.for_trials(len(job.rows)), dict[str, float]()
    reserved = (1 - _SHARE_OF_BUDGET) * job.seconds_left() if job.settings.minutes else 0.0
    trial, strength = cache(_Trial(job, settings, reserved)), settings.regularization
    if "regularization" in job.searched and (top := summit(trial, strength)):
        visits = 2 * len(job.rows) * settings.epochs / entities_in(job.rows)
        strength = chosen["regularization"] = for_longer(top, visits)
    merit = trial(strength) if "widening" in job.searched else None
    del trial  # Its weights make room for the next one's.
    if merit and merit <= _WIDE_ENOUGH:
        wider = _Trial(job, replace(settings, widening=2), reserved)(strength)
        chosen |= {"widening": 2 if wider > _GAIN_FOR_WIDTH * merit else 1} if wider else {}
    said = ", ".join(f"{name} {value}" for name, value in chosen.items())
    job.progress.say(f"Chosen by trials: {said}." if said else "There is no time for trials.")
    return chosen


def for_longer(strength: float, visits: float) -> float:
    """The strength for a whole run, if a trial met each entity so many times.

    After few updates, a row still suffers from N3's delay of its growth, and has hardly overfitted.
    """
    return float(f"{strength * min(1 + _FEW_VISITS / visits, _MOST_RAISED):.2g}")


def steady_merit(margins: np.ndarray) -> float:
    """The geometric mean of the true answers' probabilities among their best rivals.

    MRR rests on the few rows that change places at the very top, and this hears every margin. N3
    shrinks all scores, which changes no rank, so they are first scaled as suits them best. An
    answer that is lost in any case counts no more for being further down.
    """

    def merit(sharpness: float) -> float:
        chances = special.expit(-special.logsumexp(sharpness * margins, axis=1))
        return float(np.exp(np.mean(np.log(chances + _HOPELESS))))

    return max(map(merit, _SHARPNESS))


def summit(merit: Callable[[float], float | None], start: float) -> float | None:
    """Climbs by a constant factor until both neighbours are lower, or a merit is None. Any
    other is positive.

    Returns the top of the parabola through the best value and its neighbours. Without two merits
    to compare, it returns None.
    """
    tried: dict[int, float] = {}
    best = 0
    while untried := [n for n in (best, best - 1, best + 1) if n not in tried]:
        found = merit(start * _FACTOR ** untried[0]) if len(tried) < _MOST_TRIALS else None
        if found is None:
            break
        tried[untried[0]] = found
        best = max(tried, key=tried.__getitem__)
    if len(tried) < 2:
        return None
    value, shift = start * _FACTOR**best, 0.0
    if not untried:  # A run that collapsed says no more of the top than one that is clearly worse.
        below, above = (min(1 - tried[best + n] / tried[best], _CLEARLY_WORSE) for n in (-1, 1))
        shift = (below - above) / (below + above) / 2 if below + above else 0.0
    return value * _FACTOR**shift
