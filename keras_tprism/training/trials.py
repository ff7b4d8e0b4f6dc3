"""Short runs that choose the settings which no rule on a graph's size gets right."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NamedTuple

import keras
import numpy as np
from keras import ops
from scipy import special

from keras_tprism.regularizers import N3
from keras_tprism.runtime.arrays import Array
from keras_tprism.training.job import TrainingJob
from keras_tprism.training.loop import Loop
from keras_tprism.training.progress import Progress
from keras_tprism.training.settings import Settings

_FACTOR, _MOST_TRIALS, _CLEARLY_WORSE = 3.0, 6, 0.1
_SHARE_OF_BUDGET, _LEAST_SECONDS = 0.3, 5  # In fewer, a trial would do little but compile.
_FEW_VISITS, _MOST_RAISED, _SAFE_STRENGTH = 96, 2.5, 0.12
_MOSTLY, _GAIN_FOR_WIDTH = 0.5, 1.02
_POWER_A_STRENGTH = 0.5  # `popularity` undoes what N3 did, so it follows N3's strength.
_PAIRS_A_WIDEST_EPOCH, _TRIALS_A_WIDEST_RUN = 5e7, 20
_RIVALS, _HOPELESS, _SHARPNESS = 128, 0.01, np.geomspace(1 / 4, 8, 41)
_NO_TIME = "There is no time for trials."


class _AdjustableN3(keras.Layer):
    """Its strength is a variable, so that one compiled step serves all trials."""

    def __init__(self, complex_axis: int | None) -> None:
        super().__init__()
        self._unit = N3(1.0, complex_axis)
        self.strength = self.add_weight(shape=(), initializer="zeros", trainable=False)

    def penalty(self, rows: Array) -> Array:
        return ops.cast(self.strength, rows.dtype) * self._unit(rows)


class _Result(NamedTuple):
    merit: float
    first: float  # The share of answers that are ranked first.
    seconds: float


class _Trial:
    """A short run, which can be repeated from the same start with another strength of N3.

    Args:
        reserved: The seconds of the budget that are for the run itself.
    """

    def __init__(self, job: TrainingJob, settings: Settings, reserved: float) -> None:
        self._job, self._settings, self._reserved = job, settings, reserved
        self._n3 = _AdjustableN3(job.profile.complex_axis)
        self._layer = layer = job.layer(settings, self._n3.penalty)
        layer.penalty = self._n3  # JAX reads only the variables that a model has.
        (rows, schedule), self._ranking = job.scheduled(layer, settings), job.ranking(layer)
        self._loop = Loop(layer, rows, None, schedule, Progress(False))
        self._start = [ops.convert_to_numpy(variable) for variable in self._loop.variables]
        self.visits = 2 * len(job.rows) * settings.epochs / job.entities  # Of each entity.
        self.results: list[_Result] = []
        self._tried: set[float] = set()
        self._strength: float | None = None  # That for which the weights are trained.

    def run(self, strength: float) -> _Result | None:
        """None if the time for trials runs out."""
        if strength == self._strength:
            return self.results[-1]
        start = time.monotonic()
        self.undo()
        self._n3.strength.assign(strength)
        reason = self._loop.run(None, self._job.deadline - self._reserved)
        if reason == "interrupted":
            raise KeyboardInterrupt
        extra = f", widening {self._settings.widening}" * (self._settings.widening > 1)
        own = self._settings.regularization is None
        name = ("your regularizer" if own else f"regularization {strength:.2g}") + extra
        name += " again" * (strength in self._tried)  # Later trials have replaced its weights.
        self._tried.add(strength)
        if reason == "minutes":
            self._job.progress.say(f"Trial with {name}: out of time")
            return None
        self._strength = strength
        self.results.append(self._judged(name, start))
        return self.results[-1]

    def undo(self) -> None:
        """Puts all weights back, since those of operators are the run's own."""
        self._strength = None
        for variable, value in zip(self._loop.variables, self._start, strict=True):
            variable.assign(value)

    def lengthened(self, power: float) -> _Result:
        """The last run, with `popularity`."""
        self._strength = None
        self._job.lengthening(self._layer, power)()
        return self._judged(f"popularity {power} too", time.monotonic())

    def finds_it_hard(self) -> bool:
        """Where most answers are first already, the settings beside N3 change few ranks."""
        return bool(self.results) and max(self.results, key=lambda x: x.merit).first < _MOSTLY

    def rules_out(self, result: _Result) -> bool:
        """Whether it is clearly worse than the best, in a trial that is long enough to tell."""
        best = max(each.merit for each in self.results)
        return self.visits > _FEW_VISITS and result.merit < (1 - _CLEARLY_WORSE) * best

    def _judged(self, name: str, start: float) -> _Result:
        assert self._ranking is not None  # Without validation rows, nothing is searched.
        margins = self._ranking.margins(_RIVALS)
        first = float(np.mean(margins.max(axis=1) < 0))
        result = _Result(steady_merit(margins), first, time.monotonic() - start)
        self._job.progress.say(f"Trial with {name}: merit {result.merit:.5f}, Hits@1 {first:.2f}")
        return result

    def merit(self, strength: float) -> float | None:
        return result.merit if (result := self.run(strength)) else None


def chosen_by_trials(job: TrainingJob) -> dict[str, float]:
    """Values for the job's open settings, as far as its budget allows."""
    if _SHARE_OF_BUDGET * job.seconds_left() < _LEAST_SECONDS:
        job.progress.say(_NO_TIME)
        return {}
    settings = job.settings.for_trials(len(job.rows))
    reserved = (1 - _SHARE_OF_BUDGET) * job.seconds_left() if job.settings.minutes else 0.0
    trial = _Trial(job, settings, reserved)
    start = settings.regularization or 0.0
    chosen, plain = _at_one_width(trial, start, job.searched)
    any_ended = bool(trial.results)
    trial.undo()
    del trial  # Its weights make room for the next one's.
    if plain and "widening" in job.searched:
        strength = chosen.get("regularization", start)
        trial = _Trial(job, replace(settings, widening=2), reserved)
        wider = trial.run(strength)
        trial.undo()
        if wider:
            gains = wider.merit > _GAIN_FOR_WIDTH * plain.merit
            chosen["widening"] = _widest(replace(job, chosen=chosen), wider) if gains else 1
    said = ", ".join(f"{name} {value}" for name, value in chosen.items())
    if said or not any_ended:
        job.progress.say(f"Chosen by trials: {said}." if said else _NO_TIME)
    return chosen


def _at_one_width(
    trial: _Trial, strength: float, searched: Collection[str]
) -> tuple[dict[str, float], _Result | None]:
    """All choices but the width, and on a hard graph the result that a wider trial must beat."""
    chosen, top = dict[str, float](), None
    if "regularization" not in searched:
        trial.run(strength)
    elif top := summit(trial.merit, strength):
        strength = chosen["regularization"] = for_longer(top, trial.visits)
    if not trial.finds_it_hard():
        return chosen, None
    if "neighbourhoods" in searched:
        chosen["neighbourhoods"] = True
    # These two show their gain at the run's own strength, and not at the trials' weaker one.
    plain = trial.run(strength) if "popularity" in searched or "widening" in searched else None
    if top and plain and trial.rules_out(plain):
        strength = chosen["regularization"] = _rounded(top)
        plain = trial.run(strength)
    if plain and "popularity" in searched:
        power = _POWER_A_STRENGTH * min(strength, _SAFE_STRENGTH)
        chosen["popularity"] = power if trial.lengthened(power).merit > plain.merit else 0.0
    return chosen, plain


def _widest(job: TrainingJob, doubled: _Result) -> int:
    """Under N3 wider rows cost only time, so a gain from twice the width is followed to four times
    where that is affordable."""
    allowed = any(most > 2 * size for size, most in job.factory.spans.values())
    in_time = job.seconds_left() > _TRIALS_A_WIDEST_RUN * doubled.seconds
    return 4 if allowed and in_time and job.pairs_an_epoch <= _PAIRS_A_WIDEST_EPOCH else 2


def for_longer(strength: float, visits: float) -> float:
    """The strength for a whole run, if a trial met each entity so many times.

    After few updates, a row still suffers from N3's delay of its growth, and has hardly overfitted.
    But N3 is of the scores' own degree, so past some strength no row grows at all.
    """
    raised = strength * min(1 + _FEW_VISITS / visits, _MOST_RAISED)
    return _rounded(max(min(raised, _SAFE_STRENGTH), strength))


def _rounded(strength: float) -> float:
    return float(f"{strength:.2g}")


def steady_merit(margins: np.ndarray) -> float:
    """The geometric mean of the true answers' probabilities among their best rivals.

    MRR rests on the few rows that change places at the very top, and this hears every margin. N3
    shrinks all scores, which changes no rank, so they are first scaled as suits them best. An
    answer that is lost in any case counts no more for being further down. One that beats none of
    these rivals is lost, or a model that scores all alike would seem to have only so few.
    """
    among = margins.min(axis=1) < 0

    def merit(sharpness: float) -> float:
        chances = among * special.expit(-special.logsumexp(sharpness * margins, axis=1))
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
