"""Where can you get to over land? The least solution of a cyclic program over real borders."""

from __future__ import annotations

import keras
import numpy as np
import pandas as pd
from scipy import sparse

import keras_tprism as tp


def main() -> None:
    triples = pd.concat(tp.datasets.load("geonames"))
    borders = triples[triples.iloc[:, 1] == "borders"].iloc[:, [0, 2]].to_numpy()
    countries, ids = np.unique(borders, return_inverse=True)
    edge = sparse.coo_array((np.ones(len(borders)), ids.T), shape=(len(countries),) * 2)

    layer = tp.TPrismLayer(
        "transitive_closure.pl", tensors={"edge": edge}, vocabularies={"Source": list(countries)}
    )
    print(layer.equations())

    for source in ("ireland", "haiti", "canada", "portugal"):
        reached = countries[layer.query(f"closure({source})") > 0]
        more = ", ..." if len(reached) > 5 else ""
        print(f"From {source}, {len(reached)} countries: {', '.join(reached[:5])}{more}")

    # A batch of every source gives the whole closure.
    closure = keras.Sequential([layer]).predict(layer.encode(countries), verbose=0)
    print(f"{len(borders)} borders connect {closure.sum():,.0f} ordered pairs of countries.")


if __name__ == "__main__":
    main()
