"""`tp.train`: from a program and facts to a trained model, with nothing else to choose."""

from __future__ import annotations

import os
import warnings
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

import keras
import pandas as pd

from keras_tprism.data import split
from keras_tprism.data.text import FilePath
from keras_tprism.errors import DataError
from keras_tprism.kg.assembly import Assembly, fingerprint
from keras_tprism.kg.checkpoint import Checkpoint
from keras_tprism.kg.files import require_model_path, save_model
from keras_tprism.kg.known import frames_of
from keras_tprism.kg.loop import Loop
from keras_tprism.kg.progress import Progress, ShownRanking
from keras_tprism.kg.settings import Settings
from keras_tprism.relation import as_frame

_HELD_SHARE, _MOST_HELD, _FEWEST_HELD = 0.05, 2000, 10
_MOST_RANKED = 3000


@dataclass(frozen=True)
class Training:
    """What `tp.train` returns.

    Attributes:
        model: A `keras.Sequential` of the one layer, with the best weights. It is not compiled.
        settings: The settings that were used.
        best: The row of `history` whose weights were kept.
        stopped: `"converged"`, `"epochs"` or `"interrupted"`.
        history: A row for each validation: `epoch`, `loss`, `val_mrr`, `val_hits@k`, `seconds`.
        train: The rows that were trained on.
        valid: The validation rows. There may be none.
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
    triples: Any,
    valid: Any = None,
    *,
    output: FilePath | None = None,
    checkpoint: FilePath | bool = True,
    vocabulary: Any = None,
    triples_as: str | None = None,
    seed: int = 0,
    verbose: bool = True,
    **options: Any,
) -> Training:
    """Trains a program on facts until its validation MRR stalls, and keeps the best weights.

    Ctrl-C ends training early, and the best model so far is saved and returned.

    Args:
        program: The path of a program, or the name of a bundled one. `None` with `source=`.
        triples: A DataFrame of true goals, with a column for each variable of the goal.
        valid: Validation rows. By default some of `triples` are held out. With `False`, all are
            trained on, for a fixed number of epochs.
        output: A `.keras` file to save the model to.
        checkpoint: A file to resume from, and to keep the run's state in until it ends. By
            default `output` with `.checkpoint` added. `False` keeps none.
        vocabulary: DataFrames, such as test rows, whose symbols the model should also have.
        triples_as: The predicate as which the program reads the training rows. A row is hidden
            from it while that row is scored.
        seed: Seeds the held-out rows, the initial tensors, the order and the sampling.
        verbose: Whether to show progress on standard error.
        **options: Fields of `Settings`, such as `epochs`, and arguments of `TPrismLayer`, such as
            `index_ranges`, `facts`, `operators` or `loss`. They replace what would be chosen.

    Raises:
        TPrismError: If the loss becomes NaN, or the model cannot be written.

    Example:

    ```python
    data = tp.datasets.load("geonames")
    model = tp.train("distmult.pl", data.train, data.valid).model
    tp.predict(model, "rel(austria, borders, X)")
    ```
    """
    if output is not None:
        require_model_path(output)
    if not isinstance(seed, int) or not 0 <= seed < 2**30:
        raise ValueError(f"`seed` must be a whole number from 0 to 2^30 - 1. Received: {seed!r}")
    if options.get("weighted"):
        raise ValueError("tp.train takes no weights for rows. Use TPrismLayer with model.fit.")
    given = {x.name: options.pop(x.name, None) for x in fields(Settings)}
    given = {name: value for name, value in given.items() if value is not None}
    progress, assembly = Progress(verbose), Assembly(program, triples_as, options)

    triples = as_frame(triples)
    if triples.empty:
        raise DataError("There are no rows to train on.")
    traits = assembly.traits(triples)
    rows, valid = _parts(triples, valid, seed)
    ends = rows.iloc[:, [0, min(2, rows.shape[1] - 1)]].to_numpy()
    chosen = Settings.choose(traits, len(rows), len(pd.unique(ends.ravel())), not valid.empty)
    settings = replace(chosen, **given)
    frames = [rows, *(x for x in (valid, *frames_of(vocabulary)) if len(x))]
    layer = assembly.layer(frames, traits, settings, seed)
    progress.say(f"Training {layer.goal} on {len(rows):,} rows, with {len(valid):,} to validate.")
    progress.say(", ".join(f"{name} {value}" for name, value in asdict(settings).items()))

    ranking = None
    if not valid.empty:
        ranked = valid.sample(min(len(valid), _MOST_RANKED), random_state=seed)
        ranking = ShownRanking(progress, layer, ranked, [rows, valid], side=traits.answers)
    loop = Loop(layer, layer.encode(rows), ranking, settings, seed, progress)
    path = _checkpoint_path(checkpoint, output)
    saved = None if path is None else Checkpoint(path, fingerprint(layer, settings, [rows, valid]))
    stopped = loop.run(saved)

    model = keras.Sequential([keras.Input((rows.shape[1],), dtype="int32"), layer])
    if output is not None:
        save_model(model, output)
    if saved is not None and stopped != "interrupted":
        saved.path.unlink(missing_ok=True)
    history = loop.state.history
    best = history[loop.state.best]
    return Training(model, settings, best, stopped, pd.DataFrame(history), rows, valid)


def _checkpoint_path(checkpoint: FilePath | bool, output: FilePath | None) -> FilePath | None:
    if isinstance(checkpoint, bool):
        return f"{os.fspath(output)}.checkpoint" if checkpoint and output is not None else None
    if output is not None and os.path.realpath(checkpoint) == os.path.realpath(output):
        raise ValueError(f"`checkpoint` and `output` must be two files. Received: {output}")
    return checkpoint


def _parts(triples: pd.DataFrame, valid: Any, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows to train on, and those to validate on."""
    if valid is False:
        return triples, triples.iloc[:0]
    if valid is not None:
        return triples, as_frame(valid)
    size = min(round(_HELD_SHARE * len(triples)), _MOST_HELD)
    # The goal takes columns by position, whatever their names.
    numbered = triples.set_axis(range(triples.shape[1]), axis=1).reset_index(drop=True)
    shared = [0, 2] if triples.shape[1] > 2 else [0]
    rows, held, _ = split(numbered, size, 0, seed=seed, entity_columns=shared, shrink=True)
    if len(held) >= _FEWEST_HELD:
        return triples.iloc[rows.index], triples.iloc[held.index]
    warnings.warn(
        f"Too few of the {len(triples):,} rows can be held out for validation, so all are trained "
        "on, for a fixed number of epochs.",
        stacklevel=3,
    )
    return triples, triples.iloc[:0]
