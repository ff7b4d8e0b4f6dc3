"""Training settings, and their choice from a graph's size and a program's plan."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from keras_tprism.errors import require_count
from keras_tprism.training.program_profile import ProgramProfile

_ALL_CANDIDATES = 2048
_NEGATIVES = 1024
_FEWEST_NEGATIVES = 32
_GROUP, _SMALLEST_BATCH = 1024, 32
_DENSE, _SOME_RELATIONS = 8, 20
_ROWS_A_RUN, _FEWEST_EPOCHS, _MOST_EPOCHS = 5e6, 10, 100
_FEWEST_WIDE_EPOCHS = 15
_TRIAL_NEGATIVES, _TRIAL_SHARE, _TRIAL_ROWS = 128, 0.2, 3e5
_WORK_A_ROW = 2**20
_ENTRIES_A_BATCH = 2**23
# Of a network over facts. Work is counted in entries, as `ProgramProfile.work_a_row` is.
_WORK_A_STEP, _WORK_A_RUN, _LEAST_EFFORT = 2**26, 1.3e11, 1.4e7
_USUAL_PASSES, _MOST_PASSES, _FEWEST_STEPS = 1.5, 5, 200
_MAY_BE_ZERO = ("regularization", "in_group", "reflexive", "popularity")


@dataclass(frozen=True)
class Settings:
    """How `tp.train` trains. Each is also one of its keyword arguments.

    Args:
        inverse: Whether each relation has a learned inverse.
        negatives: How many rivals are sampled for a row. As many as there are scores them all.
        batch_size: The rows of a step.
        learning_rate: The optimizer's highest rate.
        regularization: The strength of N3 on the rows that a batch looks up. It is None
            beside the user's own `regularizer`.
        deviation: The standard deviation of the tables' initial entries, or None beside an
            `initializer`.
        epochs: The most passes over the rows.
        patience: How many validations in a row may bring no gain.
        steps: If given, the run has so many steps of Adam, whose rate falls along a cosine.
            Otherwise it has epochs of Adagrad.
        in_group, reflexive: The hard negatives of `SamplingLoss`.
        neighbourhoods: Whether the rows of a batch are those of a few subjects.
        predict_relation: Whether a third of the loss is for ranking each row's relation.
        widening: The factor on the size of each index whose range is a span, as `128-512` is.
        popularity: An entity's trained rows are multiplied by `(1 + its facts) ** popularity`.
        refit: Whether the last epochs also train on the rows that were held out.
        minutes: The budget of time.
    """

    inverse: bool
    negatives: int
    batch_size: int
    learning_rate: float
    regularization: float | None
    deviation: float | None
    epochs: int
    patience: int
    steps: int | None = None
    in_group: float = 0.0
    reflexive: float = 0.0
    predict_relation: bool = False
    refit: bool = False
    minutes: float | None = None
    widening: int = 1
    neighbourhoods: bool = False
    popularity: float = 0.0

    def __post_init__(self) -> None:
        self._check(vars(self))

    @classmethod
    def among(cls, options: Mapping[str, Any]) -> dict[str, Any]:
        """The settings that are given among other options, checked. None leaves one open."""
        given = {x.name: options[x.name] for x in fields(cls) if options.get(x.name) is not None}
        cls._check(given)
        return given

    @classmethod
    def _check(cls, values: Mapping[str, Any]) -> None:
        """Refuses a value that its setting cannot have."""
        types = {field.name: str(field.type) for field in fields(cls)}
        for name, value in values.items():
            kind = types[name].removesuffix("" if value is None else " | None")
            if kind == "int":
                require_count(f"`{name}`", value)
            if kind == "float" and not (
                isinstance(value, int | float | np.number)
                and math.isfinite(value)
                and (value > 0 or (value == 0 and name in _MAY_BE_ZERO))
            ):
                least = "zero or a positive" if name in _MAY_BE_ZERO else "a positive"
                raise ValueError(f"`{name}` must be {least} number. Received: {value!r}")
        if values.get("popularity", 0) >= 1:
            raise ValueError(
                "`popularity` is a power, from 0 for none to below 1, and usually at most 0.06. "
                f"Received: {values['popularity']!r}"
            )

    @classmethod
    def choose(
        cls,
        profile: ProgramProfile,
        rows: int,
        candidates: int,
        budgeted: bool = False,
        neighbourhoods: bool = False,
    ) -> Settings:
        """The defaults for so many training rows, each with so many possible answers.

        With a budget of time, the work needs no other bound.
        """
        if profile.network:
            return cls._for_network(profile, rows, candidates, budgeted)
        negatives = candidates if candidates <= _ALL_CANDIDATES else _NEGATIVES
        affordable = max(_FEWEST_NEGATIVES, _power_of_two(_WORK_A_ROW / profile.work_a_pair))
        negatives = candidates if profile.labelled else min(negatives, affordable)
        entries = max(profile.entries_a_row, negatives * profile.entries_a_pair)
        batch_size = _power_of_two(min(rows / 8, _ENTRIES_A_BATCH / entries, 512))
        # Where each entity has few facts, a model overfits unless it is held back harder.
        strongest = 0.1 if profile.degree <= 3 else 0.01  # More can hold four factors at zero.
        regularization = min(max(round(0.2 * candidates / rows, 3), 0.01), strongest)
        epochs = _MOST_EPOCHS if budgeted else min(round(_ROWS_A_RUN / rows), _MOST_EPOCHS)
        sampled = negatives < candidates
        # A sample lacks the few entities that answer most rows of a dense graph.
        in_group = sampled and (rows >= _DENSE * candidates or neighbourhoods)
        if in_group:  # Neighbourhoods are small, and so are the groups that hold them.
            negatives = max(negatives // (4 if neighbourhoods else 2), _FEWEST_NEGATIVES)
        rate = 0.4 if sampled else 0.3  # Beside a sample, an entity has fewer updates.
        return cls(
            inverse=profile.invertible,
            negatives=negatives,
            batch_size=max(batch_size, _SMALLEST_BATCH),
            learning_rate=rate if profile.multilinear and profile.degree <= 3 else 0.1,
            regularization=regularization if profile.multilinear else 0.0,
            # From a tiny start, N3 would outweigh the gradient of four factors or more.
            deviation=0.3 if profile.degree > 3 else 0.001 if profile.multilinear else 0.05,
            epochs=max(epochs, _FEWEST_EPOCHS),
            patience=5 if rows < 20_000 else 3,
            in_group=(3.0 if neighbourhoods else 2.0) * in_group,
            reflexive=(1.0 if profile.loops else 10.0) if sampled else 0.0,
            # Its gain grows with the number of relations, and comes late: a trial would reject it.
            predict_relation=profile.relations >= _SOME_RELATIONS,
            refit=True,
        )

    @classmethod
    def _for_network(
        cls, profile: ProgramProfile, rows: int, candidates: int, budgeted: bool
    ) -> Settings:
        """Its weights are shared by all entities, so it needs few rows, but each is costly."""
        work = max(profile.work_a_row, 1)
        batch_size = min(max(_power_of_two(_WORK_A_STEP / work), 4), _power_of_two(rows / 8), 16)
        # A small graph gets several passes: fewer, but more time in all, if its rows are costly,
        # and fewer if each relation has few facts, which it would learn by heart.
        most = (
            min(max(0.6 * (rows / profile.longest_key) ** 0.5, _USUAL_PASSES), _MOST_PASSES) * rows
        )
        usual = max(min(_LEAST_EFFORT / work**0.5, most), _USUAL_PASSES * rows)
        seen = most if budgeted else min(usual, _WORK_A_RUN / work)
        steps = round(max(seen / batch_size, _FEWEST_STEPS) / 50) * 50
        return cls(
            inverse=profile.invertible,
            negatives=candidates,
            batch_size=batch_size,
            learning_rate=0.005,
            regularization=0.0,
            deviation=0.25,
            epochs=math.ceil(steps * batch_size / rows),
            patience=5,
            steps=steps,
        )

    def overridden(self, given: Mapping[str, Any], rows: int) -> Settings:
        """With the user's choices. A number of steps follows the epochs and the batch."""
        settings = replace(self, **given)
        settings = replace(self._widened(settings.widening), **given)
        if self.steps is None or "steps" in given:
            return settings
        seen = rows * settings.epochs if "epochs" in given else self.steps * self.batch_size
        return replace(settings, steps=math.ceil(seen / settings.batch_size))

    def _widened(self, factor: int) -> Settings:
        """Wider rows cost more, and go on gaining for longer, in steps that MRR hardly shows."""
        if self.steps is not None:
            return self
        return replace(
            self,
            batch_size=max(self.batch_size // factor, _SMALLEST_BATCH),
            epochs=max(round(self.epochs / factor**0.5), min(self.epochs, _FEWEST_WIDE_EPOCHS)),
            patience=self.patience * factor,
        )

    @property
    def group_size(self) -> int:
        """The rows that share a sample. With `in_group`, each is a further rival of the others."""
        rows = self.batch_size * (1 + self.inverse)
        return min(rows, max(self.negatives, _FEWEST_NEGATIVES) if self.in_group else _GROUP)

    @property
    def rivals(self) -> int:
        """How many a row is scored against, if there are so many."""
        return self.negatives + self.group_size * bool(self.in_group)

    def for_trials(self, rows: int) -> Settings:
        """A run that ends much sooner, and is held back by N3 in much the same way."""
        epochs = min(_TRIAL_SHARE * self.epochs, max(round(_TRIAL_ROWS / rows), 2))
        negatives = min(self.negatives, _TRIAL_NEGATIVES)
        short = replace(self, epochs=math.ceil(epochs), negatives=negatives)
        return replace(short, in_group=0.0, neighbourhoods=False, popularity=0.0, refit=False)


def _power_of_two(bound: float) -> int:
    return 2 ** int(math.log2(max(bound, 1)))
