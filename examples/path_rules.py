"""Learns which paths lead from a country to its region, beside DistMult on the same facts.

In Countries S1 (Bouchard et al., 2015) a test country's subregion is known. In S2 it is not, and in
S3 the regions of its neighbours are missing too.
"""

from __future__ import annotations

import argparse
import os

import keras
import pandas as pd

import keras_tprism as tp
from keras_tprism.data import Splits

REGIONS = ["africa", "americas", "asia", "europe", "oceania"]


def path_rules(data: Splits) -> keras.Model:
    layer = tp.TPrismLayer(
        "path_rules.pl",
        facts={"fact": data.train},
        hide="fact",
        initializer="zeros",
        loss=tp.losses.SampledSoftmax(negatives=271),
    )
    layer.adapt(*data)
    # Paths run over all the facts, but the goals to learn from are those that name a region.
    goals = data.train[data.train.iloc[:, 2].isin(REGIONS)]
    model = keras.Sequential([layer])
    model.compile(keras.optimizers.Adam(0.3))
    model.fit(layer.encode(goals), batch_size=128, epochs=30, verbose=0)
    return model


def distmult(data: Splits) -> keras.Model:
    layer = tp.TPrismLayer(
        "distmult.pl",
        index_ranges={"i": 32},
        regularizer=tp.regularizers.N3(0.03),
        loss=tp.losses.SampledSoftmax(negatives=271),
    )
    layer.adapt(*data)
    model = keras.Sequential([layer])
    model.compile(keras.optimizers.Adam(0.01))
    model.fit(layer.encode(data.train), batch_size=256, epochs=100, verbose=0)
    return model


def accuracy(model: keras.Model, rows: pd.DataFrame) -> float:
    """How often the right region is first of the five. A tie counts as wrong."""
    return tp.evaluate(model, rows, side="tail", candidates=REGIONS)["hits@1"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default=os.environ.get("KERAS_TPRISM_DATA", ""))
    parser.add_argument("--split", choices=["valid", "test"], default="test")
    args = parser.parse_args()
    names = ["countries_s1", "countries_s2", "countries_s3"]
    if not args.data or not all(os.path.isdir(os.path.join(args.data, name)) for name in names):
        raise SystemExit(
            f"This needs the folders {', '.join(names)}, each with train.tsv, valid.tsv and "
            "test.tsv. Put them in DATA, and pass --data DATA or set KERAS_TPRISM_DATA=DATA."
        )
    os.environ["KERAS_TPRISM_DATA"] = args.data
    keras.utils.set_random_seed(0)

    for name in names:
        data = tp.datasets.load(name)
        rules, rows = path_rules(data), getattr(data, args.split)
        print(
            f"{name}, {len(rows)} {args.split} countries: path rules {accuracy(rules, rows):.1%}, "
            f"DistMult {accuracy(distmult(data), rows):.1%}"
        )
        country, relation, region = rows.iloc[0]
        print(rules.layers[0].explain(f"rel('{country}',{relation},{region})", top=1), end="\n\n")


if __name__ == "__main__":
    main()
