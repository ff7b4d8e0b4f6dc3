"""Carries out a training job: in one loop, or in one for each part and one for their shares."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from keras_tprism.data.text import FilePath
from keras_tprism.layer import TPrismLayer
from keras_tprism.training.checkpoint import Checkpoint
from keras_tprism.training.job import TrainingJob
from keras_tprism.training.loop import Loop, ScheduledLoop
from keras_tprism.training.progress import ShownRanking

_MOST_RANKED, _FEW_RANKED, _FEWEST_RANKED, _WORK_A_RANKING = 3000, 500, 50, 5e8
_SHARE_STEPS, _SHARE_RATE = 150, 0.1


@dataclass(frozen=True)
class Outcome:
    layer: TPrismLayer
    history: list[dict[str, float]]
    best: dict[str, float]
    stopped: str
    checkpoints: list[Path]


def run(job: TrainingJob, path: FilePath | None) -> Outcome:
    layer = job.layer()
    job.announce(layer)
    kind = Loop if job.settings.steps is None else ScheduledLoop
    loop = kind(
        layer, layer.encode(job.rows), _ranking(job, layer), job.settings, job.seed, job.progress
    )
    saved = None if path is None else Checkpoint(path, job.fingerprint(layer))
    stopped, history = loop.run(saved), loop.state.history
    return Outcome(layer, history, history[loop.state.best], stopped, [saved.path] if saved else [])


def _ranking(job: TrainingJob, layer: TPrismLayer) -> ShownRanking | None:
    if job.valid.empty:
        return None
    most = _MOST_RANKED
    if job.profile.network:
        affordable = int(_WORK_A_RANKING / max(job.profile.work_a_row, 1))
        most = min(max(affordable, _FEWEST_RANKED), _FEW_RANKED)
    rows = job.valid.sample(min(len(job.valid), most), random_state=job.seed)
    return ShownRanking(job.progress, layer, rows, [job.rows, job.valid], side=job.profile.answers)


def run_parts(job: TrainingJob, path: FilePath | None) -> Outcome:
    """A part that Ctrl-C leaves untrained counts for nothing."""
    layer, done = job.layer(), list[Outcome]()
    store = layer.executable().store
    rest = set(store.weights).difference(*(part.weights for part in job.parts))
    for weight in store.weights.values():
        weight.assign(np.zeros(weight.shape))
    for n, part in enumerate(job.parts):
        try:
            done.append(run(job.of_part(part), path and f"{os.fspath(path)}.{n + 1}"))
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
    outcome = Outcome(layer, history, done[-1].best, done[-1].stopped, files)
    if outcome.stopped == "interrupted" or job.valid.empty:
        return outcome
    if rest:
        _fit_shares(job, layer, rest)
    ranking = _ranking(job, layer)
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
    ScheduledLoop(layer, layer.encode(job.valid), None, settings, job.seed, job.progress).run(None)
    for weight in frozen:
        weight.trainable = True
