"""A graph isomorphism network tells which molecules of MUTAG are mutagenic.

The folder `mutag` holds three tables with a header, separated by tabs, and gzipped or not:

    atoms.tsv   molecule, atom, element
    bonds.tsv   atom, other              each bond in both directions
    labels.tsv  molecule, mutagenic      1 or 0

The data is that of Debnath et al. (1991) and Kriege and Mutzel (2012).
`docs/graph-networks.md` says how to get it.
"""

from __future__ import annotations

import argparse
import math
from pathlib import Path

import keras
import numpy as np
import pandas as pd
from cora import table

import keras_tprism as tp

EPOCHS, BATCH_SIZE = 60, 32


def read(data: Path) -> list[pd.DataFrame]:
    return [table(data / "mutag", name) for name in ("atoms", "bonds", "labels")]


def folds(labels: pd.DataFrame) -> np.ndarray:
    """For each molecule, one of ten folds that have both classes in the same proportion."""
    shuffled = labels.sample(frac=1, random_state=0).sort_values("mutagenic", kind="stable")
    return pd.Series(np.arange(len(labels)) % 10, shuffled.index).sort_index().to_numpy()


def classifier(atoms: pd.DataFrame, bonds: pd.DataFrame, molecules: int) -> keras.Model:
    """A model whose schedule suits so many training molecules."""
    facts = {"contains": atoms, "bond": bonds[["atom", "other"]]}
    norms = {f"norm{n}": keras.layers.BatchNormalization(momentum=0.9) for n in (1, 2, 3)}
    layer = tp.TPrismLayer("gin.pl", facts=facts, operators=norms)
    model = keras.Sequential([keras.Input((1,), dtype="int32"), layer.adapt(atoms["molecule"])])
    steps = EPOCHS * math.ceil(molecules / BATCH_SIZE)
    model.compile(
        keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(0.01, steps)),
        keras.losses.BinaryCrossentropy(from_logits=True),
    )
    return model


def accuracy(model: keras.Model, labels: pd.DataFrame, test: np.ndarray) -> float:
    """Trains on the molecules that the mask `test` leaves, and tests on the rest."""
    ids, truth = model.layers[0].encode(labels["molecule"]), labels[["mutagenic"]].to_numpy()
    model.fit(ids[~test], truth[~test], BATCH_SIZE, EPOCHS, verbose=0)
    return float(np.mean((model.predict_on_batch(ids[test]) > 0) == truth[test]))


def main() -> None:
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="a folder that holds mutag/")
    atoms, bonds, labels = read(parser.parse_args().data)

    keras.utils.set_random_seed(0)
    test = folds(labels) < 2
    right = accuracy(classifier(atoms, bonds, sum(~test)), labels, test)
    print(f"Of {sum(test)} held-out molecules, {right:.1%} are right.")


if __name__ == "__main__":
    main()
