"""Makes the layer that `tp.train` trains."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import keras
import numpy as np
import pandas as pd

from keras_tprism.data.comparing import symbol_codes
from keras_tprism.data.text import FilePath
from keras_tprism.errors import ProgramError, UnknownPredicate
from keras_tprism.layer import TPrismLayer
from keras_tprism.logic.columns import Rows, as_frame
from keras_tprism.losses import SampledSoftmax, SamplingLoss
from keras_tprism.program.roles import Triple
from keras_tprism.regularizers import N3
from keras_tprism.runtime.arrays import Array
from keras_tprism.training.program_profile import (
    SUM_OF_PRODUCTS,
    ProgramProfile,
    joined_work,
    longest_key,
)
from keras_tprism.training.settings import Settings

_SAMPLE_ROWS = 256
_SMALL, _FEW_LOOPS = 0.1, 0.001
# The layer's arguments that `train` makes from settings, unless the user gives them.
MADE_OF = {
    "loss": ("negatives", "in_group", "reflexive", "predict_relation"),
    "regularizer": ("regularization",),
    "initializer": ("deviation",),
}


@dataclass(frozen=True)
class LayerFactory:
    """A program with the user's arguments for its layer, which win over the chosen ones."""

    program: FilePath | None
    triples_as: str | None
    options: Mapping[str, Any]
    spans: Mapping[str, tuple[int, int]]  # The least and greatest size of each open index.
    hide: bool = True  # Whether a training row is hidden from itself, which needs joins.

    @classmethod
    def of(
        cls,
        program: FilePath | None,
        triples_as: str | None,
        options: Mapping[str, Any],
        row: pd.DataFrame | None = None,
    ) -> tuple[LayerFactory, TPrismLayer]:
        """Also compiles the program, with one row to stand in for the training rows.

        Without `triples_as`, those are its one undefined predicate, if it has the goal's arity.
        """
        given = dict(options.get("facts") or {})

        def compiled(missing: Sequence[UnknownPredicate]) -> TPrismLayer:
            facts = {x.name: _stand_in(x.arity, row) for x in missing if x.arity} | given
            trial: dict[str, Any] = {**options, "facts": facts, "loss": None}
            return TPrismLayer(program, **trial)

        missing: Sequence[UnknownPredicate] = ()
        try:
            layer = compiled(missing)
        except UnknownPredicate as error:
            missing = error.undefined
            try:
                layer = compiled(missing)
            except ProgramError:  # A misspelt call leaves its predicate a second goal.
                for fault in (x for x in missing if x.near):
                    raise fault from None
                raise
        width = len(layer.program.goal.columns)
        fitting = [x.name for x in missing if x.arity == width]
        name = triples_as or (fitting[0] if len(fitting) == 1 else None)
        for fault in (x for x in missing if x.name != name):
            raise fault
        sizes = layer.program.declarations.ranges
        spans = {index: (sizes[index], most) for index, most in layer.program.widest.items()}
        factory = cls(program, name, options, spans)
        return factory, layer if name is None else factory.plain(_stand_in(width, row))

    @property
    def both_ways(self) -> bool:
        return self.options.get("both_ways", True)

    def settings_in_options(self, profile: ProgramProfile, entities: int) -> dict[str, Any]:
        """The settings that the user's arguments replace, as far as those have such a thing."""
        own = self.options.keys() & MADE_OF
        settings: dict[str, Any] = {name: None for x in own for name in MADE_OF[x]}
        if "loss" in own:
            loss = self.options["loss"]
            loss = loss if isinstance(loss, SamplingLoss) else SampledSoftmax(None)
            settings |= {"in_group": loss.in_group, "reflexive": loss.reflexive}
            settings["negatives"] = loss.negatives or entities
            settings["predict_relation"] = profile.relation in loss.corrupt
        return settings

    def plain(self, train: pd.DataFrame, **chosen: Any) -> TPrismLayer:
        """The layer, not yet adapted."""
        options = {**chosen, **self.options}
        if self.triples_as is not None:
            numbered = train.set_axis(range(train.shape[1]), axis=1)  # They have the goal's order.
            facts = {**(options.get("facts") or {}), self.triples_as: numbered}
            options |= {"facts": facts, "hide": self.triples_as if self.hide else None}
        return TPrismLayer(self.program, **options)

    def profile(self, train: pd.DataFrame) -> ProgramProfile:
        """Compiles the program on a few rows, to see what it is like."""
        sample = train.sample(min(len(train), _SAMPLE_ROWS), random_state=0)
        layer = self.plain(sample)
        if "structural" in layer.roles.values():
            return ProgramProfile.of(self.plain(train).adapt(train))
        profile = ProgramProfile.of(layer.adapt(sample))
        if not profile.network:
            ends = train.iloc[:, profile.triple.ends].to_numpy()
            loops = bool(np.mean(ends[:, 0] == ends[:, 1]) > _FEW_LOOPS)
            relations = train.iloc[:, profile.triple.relation].nunique() if profile.relation else 0
            invertible = profile.invertible and not _two_kinds(layer, ends)
            return replace(profile, loops=loops, relations=relations, invertible=invertible)
        inverse, start = profile.invertible, _initializers(profile, 1.0, 0)
        layer = self.plain(train, inverse=inverse, initializer=start).adapt(train)
        work = joined_work(layer, layer.encode(sample), profile.answers[-1])
        whole = longest_key(layer.program.layout)
        return replace(profile, work_a_row=work * (1 + inverse), longest_key=whole)

    def layer(
        self,
        frames: Sequence[Rows],
        profile: ProgramProfile,
        settings: Settings,
        seed: int,
        penalty: Callable[[Array], Array] | None = None,
    ) -> TPrismLayer:
        """The layer for training on the first frame, with the symbols of all.

        `penalty` takes the place of N3.
        """
        train, deviation = as_frame(frames[0]), settings.deviation
        if penalty is None and settings.regularization:
            penalty = N3(settings.regularization, profile.complex_axis)
        negatives = (
            None
            if profile.network and settings.negatives >= entities_in(train, profile.triple)
            else settings.negatives
        )
        corrupt = list(profile.answers)
        if settings.predict_relation:
            if profile.relation is None:
                raise ValueError(f"`predict_relation` needs {SUM_OF_PRODUCTS}.")
            corrupt.append(profile.relation)
        filtered = profile.network and self.triples_as is not None
        layer = self._widened(settings.widening).plain(
            train,
            loss=SampledSoftmax(
                negatives,
                corrupt,
                settings.group_size,
                in_group=settings.in_group,
                reflexive=settings.reflexive,
                filtered=filtered,
            ),
            initializer=_initializers(profile, deviation, seed) if deviation else None,
            regularizer=dict.fromkeys(profile.tables, penalty),
            inverse=settings.inverse,
            seed=seed,
        )
        # A row and its inverse belong to two neighbourhoods, so the step must not pair them.
        layer.both_ways &= not settings.neighbourhoods
        return layer.adapt(*frames)

    def _widened(self, factor: int) -> LayerFactory:
        if factor == 1:
            return self
        if not self.spans:
            raise ValueError(
                "`widening` needs an index whose range is a span, as in "
                "`:- set_index_range(i,128-512).`, and that is not in `index_ranges`."
            )
        sizes = {index: min(factor * size, most) for index, (size, most) in self.spans.items()}
        sizes |= self.options.get("index_ranges") or {}
        return replace(self, options={**self.options, "index_ranges": sizes})


def _two_kinds(layer: TPrismLayer, ends: np.ndarray) -> bool:
    """Whether both the program and the rows keep subjects and objects apart, as users and items."""
    subjects, objects = (layer.program.vocabulary(x)[0] for x in layer.program.goal.columns[:3:2])
    return subjects is not objects and set(ends[:, 0]).isdisjoint(ends[:, 1])


def _stand_in(width: int, row: pd.DataFrame | None) -> pd.DataFrame:
    if row is not None and row.shape[1] == width:
        return row.set_axis(range(width), axis=1)
    return pd.DataFrame([["a"] * width])


def entities_in(rows: pd.DataFrame, triple: Triple) -> int:
    return symbol_codes(rows.iloc[:, end] for end in triple.ends)[1]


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
