"""`tp.train`: from a program and facts to a trained model, with nothing else to choose."""

from __future__ import annotations

import difflib
import inspect
import os
from collections.abc import Sequence, Set
from dataclasses import dataclass, field, fields
from typing import Any, Literal

import keras
import pandas as pd

from keras_tprism.data.text import FilePath
from keras_tprism.layer import TPrismLayer
from keras_tprism.logic.columns import Rows
from keras_tprism.training.job import TrainingJob
from keras_tprism.training.loop import as_model
from keras_tprism.training.model_files import require_model_path, save_model
from keras_tprism.training.progress import each_warning_once
from keras_tprism.training.runs import run, run_parts
from keras_tprism.training.settings import Settings


@dataclass(frozen=True)
class Training:
    """What `tp.train` returns.

    Attributes:
        model: A `keras.Sequential` of the one layer, with the best weights. It is not compiled.
        settings: The settings that were used.
        best: The row of `history` whose weights were kept. After a refit, its `val_` figures are
            the best from before it.
        stopped: `"converged"`, `"epochs"`, `"minutes"` or `"interrupted"`.
        history: A row for each validation: `epoch`, `loss`, `val_mrr`, `val_hits@k`, `seconds`.
        train: The rows that were trained on throughout.
        valid: The validation rows, if any. With `settings.refit`, the model has learned them too.
    """

    model: keras.Model
    settings: Settings
    best: dict[str, float]
    stopped: str
    history: pd.DataFrame = field(repr=False)
    train: pd.DataFrame = field(repr=False)
    valid: pd.DataFrame = field(repr=False)


def train(
    program: FilePath | None,
    triples: Rows,
    valid: Rows | Literal[False] | None = None,
    *,
    output: FilePath | None = None,
    checkpoint: FilePath | bool = True,
    vocabulary: Rows | Sequence[Rows] | None = None,
    triples_as: str | None = None,
    seed: int = 0,
    verbose: bool = True,
    started: float | None = None,
    **options: Any,
) -> Training:
    """Trains a program on facts until its validation MRR stalls, and keeps the best weights.

    Ctrl-C ends training early, and the best model so far is saved and returned.

    Args:
        program: The path of a program, or the name of a bundled one. `None` with `source=`.
        triples: A DataFrame of true goals, with a column for each variable of the goal.
        valid: Validation rows. By default some of `triples` are held out until the last epochs.
            With `False`, all are trained on, for a fixed number of epochs.
        output: A `.keras` file to save the model to.
        checkpoint: A file to resume from, and to keep the run's state in until it ends. By
            default `output` with `.checkpoint` added. `False` keeps none.
        vocabulary: DataFrames, such as test rows, whose symbols the model should also have.
        triples_as: The predicate as which the program reads the training rows. A row is hidden
            from it while that row is scored. By default, the program's one undefined predicate.
        seed: Seeds the held-out rows, the initial tensors, the order and the sampling.
        verbose: Whether to show progress on standard error.
        started: The `time.monotonic()` from which `minutes` counts. By default, that of the call.
        **options: Fields of `Settings`, such as `minutes`, and arguments of `TPrismLayer`, such
            as `index_ranges`, `facts`, `operators` or `loss`. They replace what is chosen.

    Raises:
        TPrismError: If the loss becomes NaN, or the model cannot be written.

    Example:

    ```python
    data = tp.datasets.load("geonames")
    model = tp.train("distmult.pl", data.train, data.valid).model
    tp.predict(model, "rel(austria, borders, X)")
    ```
    """
    _check_spelling(options.keys())
    if output is not None:
        require_model_path(output)
    with each_warning_once():
        job = TrainingJob.of(
            program,
            triples,
            valid,
            vocabulary=vocabulary,
            triples_as=triples_as,
            seed=seed,
            verbose=verbose,
            started=started,
            **options,
        )
        job.describe()
        path = checkpoint_path(checkpoint, output)
        outcome = run_parts(job, path) if job.parts else run(job, path)
    job.return_held_rows(outcome.layer)
    model = as_model(outcome.layer)
    if output is not None:
        save_model(model, output)
    for file in outcome.checkpoints if outcome.stopped != "interrupted" else ():
        file.unlink(missing_ok=True)
    history = pd.DataFrame(outcome.history)
    return Training(
        model, outcome.settings, outcome.best, outcome.stopped, history, job.rows, job.valid
    )


def _check_spelling(options: Set[str]) -> None:
    takers = train, Settings, TPrismLayer.__init__, keras.Layer.__init__
    known = {name for taker in takers for name in inspect.signature(taker).parameters}
    for name in options - known - {"input_shape", "input_dim"}:  # Keras takes these unnamed.
        near = difflib.get_close_matches(name, known - {"self", "options", "kwargs"}, 1, 0.75)
        settings = ", ".join(x.name for x in fields(Settings))
        hint = f"Did you mean `{near[0]}`?" if near else f"Its settings are {settings}."
        raise ValueError(f"tp.train has no argument `{name}`. {hint}")


def checkpoint_path(checkpoint: FilePath | bool, output: FilePath | None) -> FilePath | None:
    if isinstance(checkpoint, bool):
        return f"{os.fspath(output)}.checkpoint" if checkpoint and output is not None else None
    if output is not None and os.path.realpath(checkpoint) == os.path.realpath(output):
        raise ValueError(f"`checkpoint` and `output` must be two files. Received: {output}")
    return checkpoint
