"""Makes the layer that `tp.train` trains."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import keras
import numpy as np
import pandas as pd
from scipy import sparse

from keras_tprism.data.text import FilePath
from keras_tprism.errors import ProgramError
from keras_tprism.layer import TPrismLayer
from keras_tprism.logic.graph import Goal
from keras_tprism.losses import SampledSoftmax
from keras_tprism.regularizers import N3
from keras_tprism.training.program_profile import ProgramProfile
from keras_tprism.training.settings import Settings

_SAMPLE_ROWS = 256


@dataclass(frozen=True)
class LayerFactory:
    """A program with the user's arguments for its layer, which win over the chosen ones."""

    program: FilePath | None
    triples_as: str | None
    options: Mapping[str, Any]

    def plain(self, train: pd.DataFrame, **chosen: Any) -> TPrismLayer:
        """The layer, not yet adapted."""
        options = {**chosen, **self.options}
        if self.triples_as is not None:
            numbered = train.set_axis(range(train.shape[1]), axis=1)  # They have the goal's order.
            facts = {**(options.get("facts") or {}), self.triples_as: numbered}
            options |= {"facts": facts, "hide": self.triples_as}
        layer = TPrismLayer(self.program, **options)
        if not layer.roles or "dense" in layer.roles.values():
            raise ProgramError(
                f"the goal {layer.goal} must have a variable for each column of the facts, and no "
                "dense input. Train any other in a Keras model of your own."
            )
        return layer

    def goal(self, train: pd.DataFrame) -> Goal:
        """The goal, whose variables say in which order the columns are wanted."""
        return self.plain(train.iloc[:1]).program.goal

    def profile(self, train: pd.DataFrame) -> ProgramProfile:
        """Compiles the program on a few rows, to see what it is like."""
        sample = train.sample(min(len(train), _SAMPLE_ROWS), random_state=0)
        layer = self.plain(sample)
        if "structural" in layer.roles.values():
            return ProgramProfile.of(self.plain(train).adapt(train))
        return ProgramProfile.of(layer.adapt(sample))

    def layer(
        self, frames: Sequence[pd.DataFrame], profile: ProgramProfile, settings: Settings, seed: int
    ) -> TPrismLayer:
        """The layer for training on the first frame, with the symbols of all."""
        start = keras.initializers.RandomNormal(stddev=settings.deviation, seed=seed)
        penalty = N3(settings.regularization) if settings.regularization else None
        return self.plain(
            frames[0],
            loss=SampledSoftmax(settings.negatives, profile.answers, settings.batch_size // 4 or 1),
            initializer={
                "*": keras.initializers.GlorotUniform(seed=seed),
                **dict.fromkeys(profile.tables, start),
            },
            regularizer=dict.fromkeys(profile.tables, penalty),
            inverse=settings.inverse,
            seed=seed,
        ).adapt(*frames)


def fingerprint(layer: TPrismLayer, settings: Settings, frames: Sequence[pd.DataFrame]) -> str:
    """Differs between any two runs, unless they differ only in when they stop."""
    compiled, config = layer.program, layer.get_config()
    described = [
        replace(settings, epochs=1, patience=1),
        compiled.source.sources,
        compiled.declarations.constraints,
        layer.goal,
        keras.backend.backend(),
        compiled.layout.sizes,
        [tuple(weight.shape) for weight in layer.variables],
        [vocabulary.digest for vocabulary in compiled.layout.vocabularies.values()],
        {**(config["loss"]["config"]), "name": config["loss"]["class_name"]},
        [config[name] for name in ("regularizer", "semiring", "seed")],
    ]
    arrays: list[np.ndarray] = [
        pd.util.hash_pandas_object(x.astype(str), index=False).to_numpy() for x in frames
    ]
    arrays += [relation.codes for relation in compiled.declarations.facts.values()]
    arrays += [
        np.asarray(x.data if sparse.issparse(x) else x)
        for x in compiled.declarations.constants.values()
    ]
    digest = hashlib.sha256(repr([*described, [array.shape for array in arrays]]).encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
