"""What `gcn.py` and `gat.py` share: the Cora citation graph, and training on it.

The folder `cora` holds three tables with a header, separated by tabs, and gzipped or not:

    edges.tsv   paper, neighbour     each citation in both directions
    words.tsv   paper, word          a row for each word that a paper has
    labels.tsv  paper, topic, split  topics from 0 to 6; the split is train, valid or test

The data is that of Sen et al. (2008), in the split of Yang et al. (2016).
`docs/graph-networks.md` says how to get it.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import NamedTuple

import keras
import numpy as np
import pandas as pd

import keras_tprism as tp


class Cora(NamedTuple):
    edges: pd.DataFrame
    words: pd.DataFrame
    labels: pd.DataFrame


def table(folder: Path, name: str) -> pd.DataFrame:
    plain = folder / f"{name}.tsv"
    return pd.read_csv(plain if plain.exists() else f"{plain}.gz", sep="\t")


def read(data: Path) -> Cora:
    return Cora(*(table(data / "cora", name) for name in Cora._fields))


def from_command_line(description: str | None) -> Cora:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, required=True, help="a folder that holds cora/")
    return read(parser.parse_args().data)


def classifier(program: str, cora: Cora, steps: int, penalty: float) -> keras.Model:
    """A model for so many steps of Adam, with an L2 penalty."""
    # By default a word's row of heads by units would start as large as a matrix of its own.
    start = {"w1": keras.initializers.RandomUniform(-0.064, 0.064)}
    layer = tp.TPrismLayer(
        program, facts={"edge": cora.edges, "has": cora.words}, initializer=start
    )
    model = keras.Sequential([keras.Input((1,), dtype="int32"), layer.adapt(cora.labels["paper"])])
    for (
        weight
    ) in model.trainable_weights:  # regularizer= would weigh a word by how often it is read.
        weight.regularizer = keras.regularizers.L2(penalty)
    model.compile(
        keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(0.02, steps)),
        keras.losses.SparseCategoricalCrossentropy(from_logits=True),
    )
    return model


def split(model: keras.Model, cora: Cora, name: str) -> tuple[np.ndarray, np.ndarray]:
    rows = cora.labels[cora.labels["split"] == name]
    return model.layers[0].encode(rows["paper"]), rows["topic"].to_numpy()


def accuracies(program: str, cora: Cora, steps: int, penalty: float) -> dict[str, float]:
    """Trains on all of the 140 labelled papers in each step, and scores the other two splits."""
    model = classifier(program, cora, steps, penalty)
    train = split(model, cora, "train")
    for _ in range(steps):
        model.train_on_batch(*train)
    held_out = {name: split(model, cora, name) for name in ("valid", "test")}
    return {
        name: float(np.mean(model.predict_on_batch(ids).argmax(axis=1) == topics))
        for name, (ids, topics) in held_out.items()
    }
