"""Carries out a training job: in one loop, or in one for each part and one for their shares."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from keras_tprism.data.text import FilePath
from keras_tprism.layer import TPrismLayer
from keras_tprism.training import doubts
from keras_tprism.training.checkpoint import Checkpoint
from keras_tprism.training.job import TrainingJob
from keras_tprism.training.loop import Loop, as_model
from keras_tprism.training.schedules import Schedule
from keras_tprism.training.settings import Settings
from keras_tprism.training.trials import chosen_by_trials

_SHARE_STEPS, _SHARE_RATE = 150, 0.1
_NETWORK_TIME, _SHARES_TIME = 3, 0.4  # In a budget, beside 1 for embeddings.


@dataclass(frozen=True)
class Outcome:
    layer: TPrismLayer
    settings: Settings
    history: list[dict[str, float]]
    best: dict[str, float]
    stopped: str
    checkpoints: list[Path]


def settled(job: TrainingJob, path: FilePath | None) -> TrainingJob:
    """The job with the settings that trials choose, or that they chose for the run in `path`."""
    noted = None if path is None else Checkpoint.choice_in(path)
    if noted and (job.searched or noted[1].keys() - job.given.keys()):
        earlier = replace(job, chosen=noted[1])
        if earlier.fingerprint(as_model(earlier.layer()).layers[0]) == noted[0]:
            return earlier
    return replace(job, chosen=chosen_by_trials(job)) if job.searched else job


def run(
    job: TrainingJob,
    path: FilePath | None,
    kind: Callable[..., Loop] = Loop,
    saved_as: Callable[[FilePath, str, Mapping[str, float]], Checkpoint] = Checkpoint,
) -> Outcome:
    job = settled(job, path)
    layer, settings = job.layer(), job.settings
    job.announce(layer)
    rows, schedule = job.scheduled(layer, settings)
    doubts.warn_of_strangers(layer, rows, job.valid)
    finish = job.lengthening(layer, settings.popularity) if settings.popularity else None
    loop = kind(layer, rows, job.ranking(layer), schedule, job.progress, job.seconds_left(), finish)
    saved = None if path is None else saved_as(path, job.fingerprint(layer), job.chosen)
    stopped, history = loop.run(saved), loop.state.history
    layer.both_ways = job.factory.both_ways  # As a `fit` on plain rows needs it.
    if stopped == "minutes" and len(history) == 1:
        warnings.warn(
            f"Setting up took most of the time that `minutes` allows, so {layer.goal} has hardly "
            "been trained.",
            stacklevel=3,
        )
    validated = max(history, key=lambda figures: figures.get("val_mrr", 0))
    doubts.warn_of_guessing(validated.get("val_mrr", 1.0), job.entities, settings)
    best = validated | history[loop.state.best]  # After a refit, with the figures from before it.
    settings = replace(settings, refit=settings.refit and "val_mrr" not in history[-1])
    return Outcome(layer, settings, history, best, stopped, [saved.path] if saved else [])


def run_parts(job: TrainingJob, path: FilePath | None) -> Outcome:
    """A part that Ctrl-C leaves untrained counts for nothing."""
    layer, done = job.layer(), list[Outcome]()
    store = layer.executable().store
    rest = set(store.weights).difference(*(part.weights for part in job.parts))
    for weight in store.weights.values():
        weight.assign(np.zeros(weight.shape))
    costs = [*(_NETWORK_TIME if part.joins else 1 for part in job.parts), _SHARES_TIME]
    for n, part in enumerate(job.parts):
        try:
            own = job.of_part(part, costs[n] / sum(costs[n:]))
            done.append(run(own, path and f"{os.fspath(path)}.{n + 1}"))
        except KeyboardInterrupt:
            if not done:
                raise
            done[-1] = replace(done[-1], stopped="interrupted")
            break
        _copy(done[-1].layer, layer, part.weights)
        for name in part.shares:
            layer.set_tensor(name, np.ones_like(layer.get_tensor(name)) / len(job.parts))
        if done[-1].stopped == "interrupted":
            break
    history = [{"part": n + 1, **x} for n, outcome in enumerate(done) for x in outcome.history]
    files = [file for outcome in done for file in outcome.checkpoints]
    outcome = Outcome(layer, job.settings, history, done[-1].best, done[-1].stopped, files)
    if outcome.stopped == "interrupted" or job.valid.empty:
        return outcome
    if rest:
        _fit_shares(job, layer, rest)
    ranking = job.ranking(layer)
    assert ranking is not None
    metrics = ranking.metrics()
    figures = {f"val_{x}": metrics[x] for x in metrics if f"val_{x}" in outcome.best}
    job.progress.say(f"Together: validation MRR {metrics['mrr']:.4f}")
    return replace(outcome, best=outcome.best | figures)


def _copy(source: TPrismLayer, target: TPrismLayer, names: frozenset[str]) -> None:
    for name in names:
        keyed = source.program.layout.tensors[name].keys
        value: pd.DataFrame | np.ndarray = (
            source.embeddings(name) if keyed else source.get_tensor(name)
        )
        target.set_tensor(name, value)


def _fit_shares(job: TrainingJob, layer: TPrismLayer, names: set[str]) -> None:
    """On the validation rows, because each part is too sure of the rows that it was trained on."""
    job.progress.say(f"Fitting {', '.join(sorted(names))} on the validation rows.")
    frozen = [x for name, x in layer.executable().store.weights.items() if name not in names]
    settings = replace(job.settings, steps=_SHARE_STEPS, learning_rate=_SHARE_RATE)
    for weight in frozen:
        weight.trainable = False
    schedule = Schedule.of(settings, job.seed, len(job.valid))
    Loop(layer, layer.encode(job.valid), None, schedule, job.progress, job.seconds_left() / 2).run()
    for weight in frozen:
        weight.trainable = True
