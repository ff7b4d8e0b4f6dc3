"""`--facts` in `evaluate` and `predict`: a trained model over another graph."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Sequence

import numpy as np
import pandas as pd

import keras_tprism as tp
from keras_tprism.cli.inputs import read_side_facts
from keras_tprism.training.progress import Progress


def replace_facts(
    layer: tp.TPrismLayer, arguments: Namespace, rows: Sequence[pd.DataFrame]
) -> None:
    """Gives the layer the files' facts. Entities that only `rows` have become candidates too."""
    if not arguments.facts:
        return
    say, files = Progress(not arguments.quiet).say, dict[str, list[str]]()
    for predicate, path in arguments.facts:
        files.setdefault(_name(layer, predicate), []).append(path)
    for name, paths in files.items():
        arity, where = layer.program.source.facts[name].arity, ", ".join(paths)
        frames = [read_side_facts(path, arity, arguments) for path in paths]
        frame = pd.concat(
            [x.set_axis(frames[0].columns, axis=1) for x in frames], ignore_index=True
        )
        try:
            layer.set_facts(name, frame)
        except tp.DataError as error:
            problem, found, _ = str(error).partition("Call layer.adapt(")
            cure = "Remove the facts that have it, or train a model on facts that include it."
            raise tp.DataError(f"{where}: {problem}{cure * bool(found)}") from error
        say(f"Read {len(frame):,} facts from {where}, in place of the model's {name}/{arity}.")
    before = _entities(layer)
    for frame in rows:
        usable = layer.program.accepting(frame).encoded(frame, zeros=True, strict=False)[2]
        ids = layer.encode(frame[usable], unproved="zero")
        if frame is rows[0] and _entities(layer) > before and _strangers(layer, ids, before) > 0.5:
            warnings.warn(
                "Most of these rows are about entities that are in no fact. Does --facts name "
                "their graph?",
                stacklevel=1,
            )
    if (count := _entities(layer)) > before:
        say(f"Of {count:,} entities, {count - before:,} are in no fact. They are candidates too.")


def _name(layer: tp.TPrismLayer, predicate: str) -> str:
    held = {f"{name}/{x.arity}": name for name, x in layer.program.source.facts.items()}
    if predicate not in (*held, *held.values()):
        has = f"It has {', '.join(held)}." if held else "Its program reads none."
        raise tp.DataError(f"--facts: the model has no facts named {predicate}. {has}")
    return held.get(predicate, predicate)


def _entities(layer: tp.TPrismLayer) -> int:
    """The number of symbols of the goal's last lookup."""
    program = layer.program
    return sum(program.vocabulary(slot)[0].count or 0 for slot in program.goal.slots("lookup")[-1:])


def _strangers(layer: tp.TPrismLayer, ids: np.ndarray, known: int) -> float:
    """The share of the rows whose last lookup is not among its first `known` symbols."""
    goal = layer.program.goal
    return float(np.mean(ids[:, goal.columns.index(goal.slots("lookup")[-1])] >= known))
