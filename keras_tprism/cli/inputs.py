"""Turns flags into the library's arguments, and reads the files that they name."""

from __future__ import annotations

import warnings
from argparse import Namespace
from typing import Any

import pandas as pd

import keras_tprism as tp
from keras_tprism.data.text import read_text
from keras_tprism.program.roles import columns_named, variables_of
from keras_tprism.training.layer_factory import LayerFactory

_READER = (
    "header",
    "separator",
    "quoted",
    "skip_lines",
    "encoding",
    "sheet",
    "predicate",
    "format",
)


def read_facts(path: str, arguments: Namespace, layer: tp.TPrismLayer) -> pd.DataFrame:
    """A file with the goal's columns. An error in a row will name the file and the fact."""
    count = sum(role != "dense" for role in layer.roles.values())
    options = {name: getattr(arguments, name) for name in _READER}
    frame = tp.read_triples(path, arguments.columns or count, **options)
    if frame.shape[1] != count:
        raise tp.DataError(
            f"The goal {layer.goal} takes {count} columns, but --columns gives {frame.shape[1]}."
        )
    goal = layer.program.goal
    if columns_named(goal, frame.columns) not in (None, list(range(count))):
        if isinstance(arguments.columns, list):  # It lists the goal's columns in their order.
            frame = frame.set_axis(variables_of(goal), axis=1)
        else:
            warnings.warn(
                f"{path} is read as {', '.join(frame.columns)}, and put in the order of "
                f"{goal.text}. If it has that order already, pass --columns "
                f"{','.join(map(str, range(count)))}.",
                stacklevel=1,
            )
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def read_side_facts(path: str, arity: int, arguments: Namespace) -> pd.DataFrame:
    """A file of `--facts`. What is said of it names the flags that apply to it."""

    def reworded(message: object) -> str:
        text = str(message).replace("header=True", "--facts-header")
        return text.replace("header=False", "--no-facts-header")

    try:
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always")
            options = {"header": arguments.facts_header, "encoding": arguments.encoding}
            frame = tp.read_triples(path, arity, **options)
    except tp.DataError as error:
        count = f" It was read as {arity} columns; for two, write --facts NAME/2=FILE."
        raise tp.DataError(reworded(error) + count * (arity == 3)) from error
    for doubt in doubts:
        warnings.warn(reworded(doubt.message), doubt.category, stacklevel=1)
    return frame


def read_candidates(arguments: Namespace) -> list[str] | None:
    """The names in the file of `--candidates`."""
    if arguments.candidates is None:
        return None
    lines = read_text(arguments.candidates, arguments.encoding).split("\n")
    names = [line.strip() for line in lines if line.strip()]
    if not names:
        raise tp.DataError(f"{arguments.candidates} has no names. List one a line.")
    return names


def layer_options(arguments: Namespace) -> dict[str, Any]:
    """The arguments of `TPrismLayer` that the flags give."""
    facts = {}
    for predicate, path in arguments.facts:
        name, _, arity = predicate.partition("/")
        if arity and not arity.isdecimal():
            raise ValueError(f"--facts takes a predicate like edge/2. Received: {predicate}")
        facts[name] = read_side_facts(path, int(arity or 3), arguments)
    return {
        "goal": arguments.goal,
        "index_ranges": dict(arguments.index_range),
        "facts": facts,
        "operators": {
            name: tp.load_model(path, compile=False) for name, path in arguments.operator
        },
    }


def checked_layer(arguments: Namespace, options: dict[str, Any]) -> tp.TPrismLayer:
    """Compiles the program before any training facts are read. One row stands in for them."""
    return LayerFactory.of(arguments.program, arguments.triples_as, options)[1]
