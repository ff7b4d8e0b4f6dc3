"""What each process of a cluster does: `tp.train`, on its share of the model or of each batch."""

from __future__ import annotations

from dataclasses import asdict, replace
from functools import partial
from typing import Any, Literal

import keras
import numpy as np
import pandas as pd

from keras_tprism.data.text import FilePath
from keras_tprism.errors import TPrismError
from keras_tprism.layer import TPrismLayer
from keras_tprism.logic.columns import Rows
from keras_tprism.training.checkpoint import Checkpoint
from keras_tprism.training.cluster.peers import Peers
from keras_tprism.training.cluster.shared_loop import SharedCheckpoint, SharedLoop, checkpoint_files
from keras_tprism.training.cluster.shares import distribution, gathered, spread_copy
from keras_tprism.training.job import TrainingJob
from keras_tprism.training.loop import as_model
from keras_tprism.training.model_files import require_model_path, save_model
from keras_tprism.training.runs import run, settled
from keras_tprism.training.train import Training


def train_on_cluster(
    peers: Peers,
    program: FilePath,
    triples: Rows,
    valid: Rows | Literal[False] | None,
    output: FilePath,
    *,
    split_table: bool = False,
    restart: bool = False,
    **options: Any,
) -> Training:
    """Trains as `tp.train` does, in each process of a cluster. Process 0 saves the model.

    Args:
        split_table: Whether each holds only its share of the entities' rows. Otherwise each holds
            all the weights, and takes its share of every batch.
        restart: Whether to drop the checkpoint of an earlier run.

    Returns:
        The run, whose model is still spread over the processes.
    """
    require_model_path(output)
    job = TrainingJob.of(program, triples, valid, **options)
    given = {"seed": job.seed, "split_table": split_table, "restart": restart, **job.given}
    job = job if split_table else _with_even_batches(job)
    layer = job.layer()
    if job.profile.network:
        raise TPrismError("A network over facts cannot be trained on a cluster. Use train.")
    if not layer.supports_jit:
        raise TPrismError(f"A cluster needs a step that XLA compiles, and {layer.goal} has none.")
    job.describe()
    # The settings that trials choose follow from these, so a checkpoint is known before them.
    fingerprint = f"{job.fingerprint(layer)} {job.searched} {peers.count * split_table}"
    _require_agreement(peers, f"{fingerprint} {asdict(job.settings)} {restart}", given, layer)
    files = checkpoint_files(output, peers.number)
    for file in files if restart else ():
        file.unlink(missing_ok=True)
    job = _settled_by_first(peers, job, output, fingerprint)
    subject = layer.program.goal.columns[job.profile.triple.subject]
    entities = [table.name for table in layer.program.tables_by(subject)]
    del layer
    keras.utils.set_random_seed(job.seed)
    with distribution(entities if split_table else None).scope():
        saved = SharedCheckpoint(peers, output, fingerprint, job.chosen)
        outcome = run(_spread(job), saved.path, partial(SharedLoop, peers), lambda *_: saved)
        model = as_model(outcome.layer)
    _save(peers, job, outcome.layer, output)
    for file in files if outcome.stopped != "interrupted" else ():
        file.unlink(missing_ok=True)
    history = pd.DataFrame(outcome.history)
    return Training(
        model, outcome.settings, outcome.best, outcome.stopped, history, job.rows, job.valid
    )


def _with_even_batches(job: TrainingJob) -> TrainingJob:
    size, devices = job.settings.batch_size, len(keras.distribution.list_devices())
    if size % devices and "batch_size" in job.given:
        raise ValueError(
            f"`batch_size` must be a multiple of the {devices} devices. Received: {size}"
        )
    return replace(job, given={**job.given, "batch_size": size + -size % devices})


def _require_agreement(peers: Peers, run: str, given: dict[str, Any], layer: TPrismLayer) -> None:
    """Processes with different data or settings would silently train nonsense."""
    runs = peers.gather(run)
    for n in (n for n, other in enumerate(runs) if other != runs[0]):
        programs = peers.gather([layer.goal, dict(layer.program.source.sources)])
        if programs[n] != programs[0]:
            raise TPrismError(f"Process {n} has another program than process 0.")
        settings = peers.gather({name: str(value) for name, value in given.items()})
        for name in {**settings[0], **settings[n]}:
            first, other = (settings[x].get(name, "left open") for x in (0, n))
            if first != other:
                raise TPrismError(f"Process {n} has {name} {other}, where process 0 has {first}.")
        raise TPrismError(f"Process {n} has other facts, index ranges or operators than process 0.")


def _settled_by_first(
    peers: Peers, job: TrainingJob, output: FilePath, fingerprint: str
) -> TrainingJob:
    """The job with no setting left open. Trials go by the clock, so only process 0 runs them."""
    chosen: dict[str, float] = {}
    if peers.number == 0:
        noted = filter(None, map(Checkpoint.choice_in, checkpoint_files(output, 0)))
        earlier = [choice for of_run, choice in noted if of_run == fingerprint]
        chosen = earlier[0] if earlier else dict(settled(job, None).chosen)
    elif job.searched:
        job.progress.say(f"Waiting for process 0's choice of {', '.join(job.searched)}.")
    tried = replace(job, chosen=peers.first(chosen))
    fixed = {name: getattr(tried.settings, name) for name in job.searched}
    return replace(tried, given={**job.given, **fixed})


def _spread(job: TrainingJob) -> TrainingJob:
    """Its operators were loaded before the distribution was set."""
    options = job.factory.options
    operators = {name: spread_copy(x) for name, x in (options.get("operators") or {}).items()}
    return replace(job, factory=replace(job.factory, options={**options, "operators": operators}))


def _save(peers: Peers, job: TrainingJob, spread: TPrismLayer, output: FilePath) -> None:
    """Returns in every process once the file is written."""
    whole = as_model(job.layer()) if peers.number == 0 else None
    peers.gather(None)
    for n, weight in enumerate(spread.weights):
        blocks = [block for block in gathered(weight.value) if whole is not None]
        if whole is not None:
            target = whole.weights[n]
            target.assign(np.concatenate(blocks)[: target.shape[0]] if target.shape else blocks[0])
    if whole is not None:
        save_model(whole, output)
    peers.gather(None)
