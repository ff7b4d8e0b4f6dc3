"""Training settings, and their choice from a graph's size and a program's plan."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields

import numpy as np

from keras_tprism.training.program_profile import ProgramProfile

_ALL_CANDIDATES = 2048
_NEGATIVES = 1024
_FEWEST_NEGATIVES = 32
_WORK_A_ROW = 2**20
_ENTRIES_A_BATCH = 2**23
_MAY_BE_ZERO = ("regularization",)


@dataclass(frozen=True)
class Settings:
    """How `tp.train` trains. Each is also one of its keyword arguments.

    Args:
        inverse: Whether each relation has a learned inverse.
        negatives: How many rivals are sampled for a row. As many as there are scores them all.
        batch_size: The rows of a step.
        learning_rate: Adagrad's rate at the start.
        regularization: The strength of N3 on the rows that a batch looks up.
        deviation: The standard deviation of the tables' initial entries.
        epochs: The most passes over the rows.
        patience: How many validations in a row may bring no gain.
    """

    inverse: bool
    negatives: int
    batch_size: int
    learning_rate: float
    regularization: float
    deviation: float
    epochs: int
    patience: int

    def __post_init__(self) -> None:
        for field in fields(self):
            name, value = field.name, getattr(self, field.name)
            if field.type == "int" and not (isinstance(value, int | np.integer) and value > 0):
                raise ValueError(f"`{name}` must be a positive integer. Received: {value!r}")
            if field.type == "float" and not (
                isinstance(value, int | float | np.number)
                and math.isfinite(value)
                and (value > 0 or (value == 0 and name in _MAY_BE_ZERO))
            ):
                kind = "zero or a positive" if name in _MAY_BE_ZERO else "a positive"
                raise ValueError(f"`{name}` must be {kind} number. Received: {value!r}")

    @classmethod
    def choose(
        cls, profile: ProgramProfile, rows: int, candidates: int, validated: bool
    ) -> Settings:
        """The defaults for so many training rows, each with so many possible answers."""
        negatives = candidates if candidates <= _ALL_CANDIDATES else _NEGATIVES
        affordable = max(_FEWEST_NEGATIVES, _power_of_two(_WORK_A_ROW / profile.work_a_pair))
        negatives = candidates if profile.labelled else min(negatives, affordable)
        entries = max(profile.entries_a_row, negatives * profile.entries_a_pair)
        batch_size = _power_of_two(min(rows / 32, _ENTRIES_A_BATCH / entries, 512))
        # Where each entity has few facts, a model overfits unless it is held back harder.
        sparse = rows < 32 * candidates
        regularization = (0.05 if sparse else 0.01) if profile.multilinear else 0.0
        return cls(
            inverse=profile.invertible,
            negatives=negatives,
            batch_size=max(batch_size, 32),
            learning_rate=0.1,
            regularization=regularization,
            # From a tiny start, N3 would outweigh the gradient of four factors or more.
            deviation=0.3 if profile.degree > 3 else 0.001 if profile.multilinear else 0.05,
            epochs=(500 if rows < 20_000 else 60) if validated else (100 if rows < 20_000 else 20),
            patience=5 if rows < 20_000 else 3,
        )


def _power_of_two(bound: float) -> int:
    return 2 ** int(math.log2(max(bound, 1)))
