"""What a training run is to do: its rows, its settings and its layer."""

from __future__ import annotations

import warnings
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import pandas as pd

from keras_tprism.data import split
from keras_tprism.data.text import FilePath
from keras_tprism.errors import DataError
from keras_tprism.layer import TPrismLayer
from keras_tprism.logic.columns import as_frame, frames_of
from keras_tprism.program.frames import in_goal_order
from keras_tprism.training.layer_factory import LayerFactory, fingerprint
from keras_tprism.training.program_profile import ProgramProfile
from keras_tprism.training.progress import Progress
from keras_tprism.training.settings import Settings

_HELD_SHARE, _MOST_HELD, _FEWEST_HELD = 0.05, 2000, 10


@dataclass(frozen=True, eq=False)
class TrainingJob:
    factory: LayerFactory
    profile: ProgramProfile
    settings: Settings
    rows: pd.DataFrame
    valid: pd.DataFrame
    vocabulary: list[Any]
    seed: int
    progress: Progress

    @classmethod
    def of(
        cls,
        program: FilePath | None,
        triples: Any,
        valid: Any,
        *,
        vocabulary: Any = None,
        triples_as: str | None = None,
        seed: int = 0,
        verbose: bool = True,
        **options: Any,
    ) -> TrainingJob:
        """Checks the arguments of `tp.train`, holds out rows and chooses the settings."""
        if not isinstance(seed, int) or not 0 <= seed < 2**30:
            raise ValueError(
                f"`seed` must be a whole number from 0 to 2^30 - 1. Received: {seed!r}"
            )
        if options.get("weighted"):
            raise ValueError("tp.train takes no weights for rows. Use TPrismLayer with model.fit.")
        given = {x.name: options.pop(x.name, None) for x in fields(Settings)}
        given = {name: value for name, value in given.items() if value is not None}
        factory, triples = LayerFactory(program, triples_as, options), as_frame(triples)
        if triples.empty:
            raise DataError("There are no rows to train on.")
        goal = factory.goal(triples)
        triples = in_goal_order(goal, triples)
        valid = valid if valid is None or valid is False else in_goal_order(goal, valid)
        profile = factory.profile(triples)
        rows, valid = _parts(triples, valid, seed)
        ends = rows.iloc[:, [0, min(2, rows.shape[1] - 1)]].to_numpy()
        chosen = Settings.choose(profile, len(rows), len(pd.unique(ends.ravel())), not valid.empty)
        settings, others = replace(chosen, **given), frames_of(vocabulary)
        return cls(factory, profile, settings, rows, valid, others, seed, Progress(verbose))

    def layer(self) -> TPrismLayer:
        """A new layer with every symbol. It has no weights yet."""
        frames = [self.rows, *(x for x in (self.valid, *self.vocabulary) if len(x))]
        return self.factory.layer(frames, self.profile, self.settings, self.seed)

    def announce(self, layer: TPrismLayer) -> None:
        say, rows, valid = self.progress.say, len(self.rows), len(self.valid)
        say(f"Training {layer.goal} on {rows:,} rows, with {valid:,} to validate.")
        say(", ".join(f"{name} {value}" for name, value in asdict(self.settings).items()))

    def fingerprint(self, layer: TPrismLayer) -> str:
        return fingerprint(layer, self.settings, [self.rows, self.valid])


def _parts(triples: pd.DataFrame, valid: Any, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows to train on, and those to validate on."""
    if valid is False:
        return triples, triples.iloc[:0]
    if valid is not None:
        return triples, valid
    size = min(round(_HELD_SHARE * len(triples)), _MOST_HELD)
    numbered = triples.set_axis(range(triples.shape[1]), axis=1).reset_index(drop=True)
    shared = [0, 2] if triples.shape[1] > 2 else [0]
    rows, held, _ = split(numbered, size, 0, seed=seed, entity_columns=shared, shrink=True)
    if len(held) >= _FEWEST_HELD:
        return triples.iloc[rows.index], triples.iloc[held.index]
    warnings.warn(
        f"Too few of the {len(triples):,} rows can be held out for validation, so all are trained "
        "on, for a fixed number of epochs.",
        stacklevel=4,
    )
    return triples, triples.iloc[:0]
