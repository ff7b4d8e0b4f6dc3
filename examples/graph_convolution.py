"""Tells a country's continent from the languages that it and its neighbours speak."""

from __future__ import annotations

import keras
import numpy as np
import pandas as pd

import keras_tprism as tp


def accuracy(edges: pd.DataFrame, features: pd.DataFrame, continents: pd.Series) -> float:
    """Trains on every second country, and tests on the others."""
    degrees = edges["from"].value_counts().reindex(features.index, fill_value=0)
    layer = tp.TPrismLayer(
        "graph_convolution.pl",
        facts={"edge": edges},
        tensors={"x": features, "d": (1 + degrees) ** -0.5},
    )
    countries = continents.index.to_frame()
    ids, (labels, names) = layer.adapt(countries).encode(countries), pd.factorize(continents)

    model = keras.Sequential([layer, keras.layers.Dense(len(names), "softmax")])
    model.compile(keras.optimizers.Adam(0.01), "sparse_categorical_crossentropy")
    model.fit(ids[0::2], labels[0::2], epochs=30, verbose=0)
    return float(np.mean(model.predict(ids[1::2], verbose=0).argmax(axis=1) == labels[1::2]))


def main() -> None:
    keras.utils.set_random_seed(0)
    triples = pd.concat(tp.datasets.load("geonames")).set_axis(["from", "relation", "to"], axis=1)
    pairs = {name: rows[["from", "to"]] for name, rows in triples.groupby("relation")}
    continents = pairs["in_continent"].set_index("from")["to"].sort_index()
    speaks = pd.crosstab(pairs["speaks"]["from"].to_numpy(), pairs["speaks"]["to"].to_numpy())
    features = speaks.reindex(continents.index, fill_value=0).astype("float32")

    borders = pairs["borders"]
    print(f"{len(features)} countries, {features.shape[1]} languages, {len(borders)} borders.")
    print(f"Continents right, with the borders: {accuracy(borders, features, continents):.1%}")
    print(f"Continents right, without them: {accuracy(borders[:0], features, continents):.1%}")


if __name__ == "__main__":
    main()
