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
from keras_tprism.errors import ProgramError, UnknownPredicate
from keras_tprism.layer import TPrismLayer
from keras_tprism.logic.columns import Rows, as_frame
from keras_tprism.losses import SampledSoftmax
from keras_tprism.regularizers import N3
from keras_tprism.training.program_profile import ProgramProfile, joined_work
from keras_tprism.training.settings import Settings

_SAMPLE_ROWS = 256
_SMALL = 0.1


@dataclass(frozen=True)
class LayerFactory:
    """A program with the user's arguments for its layer, which win over the chosen ones."""

    program: FilePath | None
    triples_as: str | None
    options: Mapping[str, Any]
    hide: bool = True  # Whether a training row is hidden from itself, which needs joins.

    @classmethod
    def of(
        cls,
        program: FilePath | None,
        triples_as: str | None,
        options: Mapping[str, Any],
        row: pd.DataFrame,
    ) -> tuple[LayerFactory, TPrismLayer]:
        """Also compiles the program, with one row to stand in for the training rows.

        Without `triples_as`, those are its one undefined predicate of as many arguments, if any.
        """
        factory = cls(program, triples_as, options)
        try:
            return factory, factory.plain(row)
        except UnknownPredicate as error:
            if triples_as is not None or error.arity != row.shape[1]:
                raise
            factory = cls(program, error.name, options)
            try:
                return factory, factory.plain(row)
            except UnknownPredicate:
                raise error from None

    def plain(self, train: pd.DataFrame, **chosen: Any) -> TPrismLayer:
        """The layer, not yet adapted."""
        options = {**chosen, **self.options}
        if self.triples_as is not None:
            numbered = train.set_axis(range(train.shape[1]), axis=1)  # They have the goal's order.
            facts = {**(options.get("facts") or {}), self.triples_as: numbered}
            options |= {"facts": facts, "hide": self.triples_as if self.hide else None}
        layer = TPrismLayer(self.program, **options)
        if not layer.roles or "dense" in layer.roles.values():
            raise ProgramError(
                f"the goal {layer.goal} must have a variable for each column of the facts, and no "
                "dense input. Train any other in a Keras model of your own."
            )
        return layer

    def profile(self, train: pd.DataFrame) -> ProgramProfile:
        """Compiles the program on a few rows, to see what it is like."""
        sample = train.sample(min(len(train), _SAMPLE_ROWS), random_state=0)
        layer = self.plain(sample)
        if "structural" in layer.roles.values():
            return ProgramProfile.of(self.plain(train).adapt(train))
        profile = ProgramProfile.of(layer.adapt(sample))
        if not profile.network:
            return profile
        inverse, start = profile.invertible, _initializers(profile, 1.0, 0)
        layer = self.plain(train, inverse=inverse, initializer=start).adapt(train)
        work = joined_work(layer, layer.encode(sample), profile.answers[-1])
        return replace(profile, work_a_row=work * (1 + inverse))

    def layer(
        self, frames: Sequence[Rows], profile: ProgramProfile, settings: Settings, seed: int
    ) -> TPrismLayer:
        """The layer for training on the first frame, with the symbols of all."""
        train = as_frame(frames[0])
        penalty = N3(settings.regularization) if settings.regularization else None
        negatives = (
            None
            if profile.network and settings.negatives >= entities_in(train)
            else settings.negatives
        )
        filtered = profile.network and self.triples_as is not None
        return self.plain(
            train,
            loss=SampledSoftmax(
                negatives, profile.answers, settings.batch_size // 4 or 1, filtered=filtered
            ),
            initializer=_initializers(profile, settings.deviation, seed),
            regularizer=dict.fromkeys(profile.tables, penalty),
            inverse=settings.inverse,
            seed=seed,
        ).adapt(*frames)


def entities_in(rows: pd.DataFrame) -> int:
    return len(pd.unique(rows.iloc[:, [0, min(2, rows.shape[1] - 1)]].to_numpy().ravel()))


def _initializers(
    profile: ProgramProfile, deviation: float, seed: int
) -> dict[str, keras.Initializer]:
    deviations = dict.fromkeys(profile.tables, deviation)
    if profile.network:  # A matrix keeps the size of a state, and scores start near zero.
        deviations |= {
            name: shape[0] ** -0.5 if shape[1:] else deviations.get(name, _SMALL)
            for name, shape in profile.shapes.items()
        }
    normal = {x: keras.initializers.RandomNormal(0.0, n, seed) for x, n in deviations.items()}
    return {"*": keras.initializers.GlorotUniform(seed=seed), **normal}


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
