"""What a training run is to do: its rows, its settings and its layer."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Literal

import keras
import numpy as np
import pandas as pd

from keras_tprism.data import split
from keras_tprism.data.comparing import with_tuples
from keras_tprism.data.text import FilePath
from keras_tprism.errors import DataError, ProgramError
from keras_tprism.layer import TPrismLayer
from keras_tprism.layer.inputs import check_program
from keras_tprism.logic.columns import Rows, as_frame, columns_of, frames_of, streamed
from keras_tprism.logic.graph import Goal
from keras_tprism.program.frames import in_goal_order
from keras_tprism.program.roles import Triple
from keras_tprism.runtime.arrays import Array
from keras_tprism.training import doubts
from keras_tprism.training.fingerprint import fingerprint
from keras_tprism.training.layer_factory import MADE_OF, LayerFactory, entities_in
from keras_tprism.training.parts import Part, parts_of
from keras_tprism.training.popularity import lengthening
from keras_tprism.training.program_profile import SUM_OF_PRODUCTS, ProgramProfile
from keras_tprism.training.progress import Progress, ShownRanking
from keras_tprism.training.schedules import Schedule
from keras_tprism.training.settings import Settings
from keras_tprism.training.subject_batches import with_turned

_HELD_SHARE, _MOST_HELD, _FEW_HELD, _FEWEST_HELD = 0.05, 2000, 500, 10
_MOST_RANKED, _FEW_RANKED, _FEWEST_RANKED, _WORK_A_RANKING = 3000, 500, 50, 5e8
_EPOCHS_FOR_TRIALS, _SHARE_TO_SAVE = 10, 0.03


@dataclass(frozen=True, eq=False)
class TrainingJob:
    """Args:
    given: The settings that the user chose.
    parts: The models that the goal adds up, if each is to be trained by itself.
    returned: All the rows, if the validation rows were held out of them.
    chosen: The settings that trials chose.
    deadline: When its budget is gone, on the monotonic clock.
    """

    factory: LayerFactory
    profile: ProgramProfile
    given: Mapping[str, Any]
    rows: pd.DataFrame
    valid: pd.DataFrame
    vocabulary: list[Rows]
    seed: int
    progress: Progress
    parts: Sequence[Part] = ()
    returned: pd.DataFrame | None = None
    chosen: Mapping[str, float] = field(default_factory=dict)
    deadline: float = math.inf

    @classmethod
    def of(
        cls,
        program: FilePath | None,
        triples: Rows,
        valid: Rows | Literal[False] | None,
        *,
        vocabulary: Rows | Sequence[Rows] | None = None,
        triples_as: str | None = None,
        seed: int = 0,
        verbose: bool = True,
        started: float | None = None,
        **options: Any,
    ) -> TrainingJob:
        """Checks the arguments of `tp.train`, holds out rows and chooses the settings."""
        started = time.monotonic() if started is None else started
        _check_arguments(program, seed, started, options)
        given = Settings.among(options)
        for setting in fields(Settings):
            options.pop(setting.name, None)
        _warn_of_unused(given, options)
        triples = as_frame(triples)
        if triples.empty:
            raise DataError("There are no rows to train on.")
        factory, layer = LayerFactory.of(program, triples_as, options, triples.iloc[:1])
        goal = layer.program.goal
        doubts.warn_of_replaced_facts(factory.triples_as, options.get("facts") or {})
        if not goal.roles or "dense" in goal.roles:
            raise ProgramError(
                f"the goal {goal.text} must have a variable for each column of the facts, and no "
                "dense input. Train any other in a Keras model of your own."
            )
        triples = _checked(goal, triples)
        valid = valid if valid is None or valid is False else _checked(goal, valid)
        parts = parts_of(layer.program)
        profile = factory.profile(triples)
        most = _MOST_HELD if parts or not profile.network else _FEW_HELD
        rows, held = _parts(triples, valid, profile.triple, seed, most)
        doubts.warn_of_backend(layer)
        doubts.warn_of_columns(layer, triples)
        doubts.warn_of_order(layer, wants_inverses="inverse" not in given)
        if valid is not None and factory.triples_as is None:  # Ranking warns of hidden facts.
            doubts.warn_of_copies(rows, held)
        more = [frame for each in frames_of(vocabulary) for frame in streamed(each)]
        job = cls(factory, profile, given, rows, held, more, seed, Progress(verbose))
        job = replace(job, parts=parts, returned=triples if valid is None and len(held) else None)
        if "loss" not in options:
            doubts.warn_of_idle_settings(given, job.settings, job.entities)
        minutes = job.settings.minutes or math.inf
        return replace(job, deadline=started + 60 * minutes * (1 - _SHARE_TO_SAVE))

    @cached_property
    def entities(self) -> int:
        return entities_in(self.rows, self.profile.triple)

    @cached_property
    def settings(self) -> Settings:
        rows, budgeted = len(self.rows), "minutes" in self.given
        replaced = self.factory.settings_in_options(self.profile, self.entities)
        fixed = {**self.chosen, **self.given, **replaced}
        grouped = fixed.get("neighbourhoods", False)
        settings = Settings.choose(self.profile, rows, self.entities, budgeted, grouped)
        settings = settings.overridden(fixed, rows)
        possible = self.returned is not None and settings.steps is None
        return settings if possible else replace(settings, refit=False)

    @property
    def searched(self) -> list[str]:
        """The settings that the user left open, and that short trials can judge."""
        settings, options = self.settings, self.factory.options
        if (
            settings.steps
            or settings.epochs < _EPOCHS_FOR_TRIALS
            or len(self.valid) < _FEWEST_RANKED
        ):
            return []
        penalised = settings.regularization and self.profile.tables
        # Neighbours are rivals only as a group's answers, which a dense graph has other use for.
        uniform = settings.negatives < self.entities and not settings.in_group
        own_loss = "loss" in options or "in_group" in self.given
        open_ = {
            "regularization": penalised,
            "popularity": penalised and self.profile.relation,
            "neighbourhoods": uniform and not own_loss and self.profile.relation,
            # Rows are made no wider than their table is long, which bounds its rank.
            "widening": any(2 * size <= self.entities for size, _ in self.factory.spans.values()),
        }
        return [name for name, is_open in open_.items() if is_open and name not in self.given]

    @property
    def validation_cost(self) -> float:
        """In epochs, by the pairs that each scores. With its gradient a pair costs three times."""
        pairs = min(len(self.valid), _MOST_RANKED) * self.entities
        return pairs / (3 * self.pairs_an_epoch)

    @property
    def pairs_an_epoch(self) -> int:
        return len(self.rows) * min(self.settings.rivals, self.entities)

    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def of_part(self, part: Part, share: float) -> TrainingJob:
        """The job for one of the models that the goal adds up, with a share of the time left."""
        options = {**self.factory.options, "goal": part.goal}
        factory = replace(self.factory, options=options, hide=part.joins)
        foreign = "popularity" if part.joins else "steps"
        given = {name: x for name, x in self.given.items() if name != foreign}
        given["widening"] = self.settings.widening  # The parts must fit the whole.
        job = replace(self, factory=factory, profile=factory.profile(self.rows), given=given)
        deadline = time.monotonic() + share * self.seconds_left()
        return replace(job, parts=(), returned=None, deadline=deadline)

    def layer(
        self, settings: Settings | None = None, penalty: Callable[[Array], Array] | None = None
    ) -> TPrismLayer:
        """A new layer with every symbol. It has no weights yet."""
        frames = [self.rows, *(x for x in (self.valid, *self.vocabulary) if len(x))]
        settings = settings or self.settings
        return self.factory.layer(frames, self.profile, settings, self.seed, penalty)

    def scheduled(self, layer: TPrismLayer, settings: Settings) -> tuple[np.ndarray, Schedule]:
        """The encoded rows, with any inverses that the layer leaves to them, and their order."""
        parts = [layer.encode(x) for x in (self.rows, self.valid)[: 1 + settings.refit]]
        if settings.inverse and self.factory.both_ways and not layer.both_ways:
            parts = [with_turned(layer, part) for part in parts]
            settings = replace(settings, batch_size=2 * settings.batch_size)
        rows, own = np.concatenate(parts), len(parts[0])
        subjects = rows[:, self.profile.triple.ends[0]] if settings.neighbourhoods else None
        held = len(rows) - own
        return rows, Schedule.of(settings, self.seed, own, held, subjects, self.validation_cost)

    def lengthening(self, layer: TPrismLayer, popularity: float) -> Callable[[], None]:
        if self.profile.relation is None:
            raise ValueError(f"`popularity` needs {SUM_OF_PRODUCTS}.")
        return lengthening(layer, self.rows, self.profile.tables, popularity)

    def return_held_rows(self, layer: TPrismLayer) -> None:
        """Adds them to the trained layer's facts, from which it answers."""
        name = self.factory.triples_as
        if name is None or self.returned is None or not self.given.get("refit", True):
            return
        try:
            layer.set_facts(name, self.returned.to_numpy())
        except DataError as error:  # A weight has no row for one of them.
            warnings.warn(f"The held-out rows cannot join the facts. {error}", stacklevel=3)
        if self.vocabulary:  # Other facts bring other symbols.
            layer.adapt(*self.vocabulary)

    def ranking(self, layer: TPrismLayer) -> ShownRanking | None:
        """Of as many validation rows as are affordable."""
        if self.valid.empty:
            return None
        most = _MOST_RANKED
        if self.profile.network:
            affordable = int(_WORK_A_RANKING / max(self.profile.work_a_row, 1))
            most = min(max(affordable, _FEWEST_RANKED), _FEW_RANKED)
        rows = self.valid.sample(min(len(self.valid), most), random_state=self.seed)
        known = [self.rows, self.valid]
        return ShownRanking(self.progress, layer, rows, known, side=self.profile.answers)

    def announce(self, layer: TPrismLayer) -> None:
        say, rows, valid = self.progress.say, len(self.rows), len(self.valid)
        task = f"{layer.goal} to predict {' and '.join(self.profile.answers)}"
        say(f"Training {task} on {rows:,} rows, with {valid:,} to validate.")
        settings = asdict(self.settings) | ({"epochs": None} if self.settings.steps else {})
        say(", ".join(f"{name} {value}" for name, value in settings.items() if value is not None))

    def describe(self) -> None:
        """Says what was read, so that a misread file shows at once, and where the run is."""
        rows, triple = self.rows if self.returned is None else self.returned, self.profile.triple
        counts = f"{len(rows):,} facts, {entities_in(rows, triple):,} entities"
        if rows.shape[1] > 2:
            counts += f" and {rows.iloc[:, triple.relation].nunique():,} relations"
        example = ", ".join(map(repr, rows.iloc[:1].to_numpy(object)[0]))
        self.progress.say(f"Read {counts}. The first is ({example}).")
        if name := self.factory.triples_as:
            self.progress.say(f"The program reads them as {name}/{rows.shape[1]}.")
        self.progress.say(f"Device: {_device()}, with {keras.backend.backend()}.")

    def fingerprint(self, layer: TPrismLayer) -> str:
        operators = self.factory.options.get("operators") or {}
        return fingerprint(layer, operators, self.settings, [self.rows, self.valid])


def _device() -> str:
    """Where the backend puts a new tensor."""
    name = str(keras.ops.zeros(1).device).rpartition("device:")[2]
    return "CPU" if "cpu" in name.lower() else name  # In a cluster, JAX numbers them by thousands.


def _check_arguments(
    program: object, seed: object, started: object, options: Mapping[str, Any]
) -> None:
    check_program(program, options.get("source"), options.get("goal"))
    if not isinstance(seed, int) or not 0 <= seed < 2**30:
        raise ValueError(f"`seed` must be a whole number from 0 to 2^30 - 1. Received: {seed!r}")
    if not (isinstance(started, int | float) and started <= time.monotonic()):
        raise ValueError(f"`started` must be an earlier time.monotonic(). Received: {started!r}")
    if options.get("weighted"):
        raise ValueError("tp.train takes no weights for rows. Use TPrismLayer with model.fit.")


def _warn_of_unused(given: Mapping[str, Any], options: Mapping[str, Any]) -> None:
    for argument in options.keys() & MADE_OF:
        for name in given.keys() & MADE_OF[argument]:
            warnings.warn(f"`{name}` has no effect beside `{argument}`.", stacklevel=4)


def _checked(goal: Goal, rows: Rows) -> pd.DataFrame:
    """The rows as the job counts and compares them. A bad cell is refused by the user's labels."""
    frame = in_goal_order(goal, rows)
    columns_of(frame)
    return with_tuples(frame)


def _parts(
    triples: pd.DataFrame,
    valid: pd.DataFrame | Literal[False] | None,
    triple: Triple,
    seed: int,
    most: int,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows to train on, and those to validate on."""
    if valid is False:
        return triples, triples.iloc[:0]
    if valid is not None:
        return triples, valid
    size = min(round(_HELD_SHARE * len(triples)), most)
    numbered = triples.set_axis(range(triples.shape[1]), axis=1).reset_index(drop=True)
    shared = triple.ends if triples.shape[1] > 2 else [0]
    rows, held, _ = split(numbered, size, 0, seed=seed, entity_columns=shared, shrink=True)
    if len(held) >= _FEWEST_HELD:
        return triples.iloc[rows.index], triples.iloc[held.index]
    warnings.warn(
        f"Too few of the {len(triples):,} rows can be held out for validation, so all are trained "
        "on, for a fixed number of epochs.",
        stacklevel=4,
    )
    return triples, triples.iloc[:0]
