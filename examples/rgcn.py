"""Relational convolutions complete UMLS, a graph of biomedical concepts (McCray, 2003).

The folder `umls` holds `train.tsv`, `valid.tsv` and `test.tsv`, each with a triple on each line.
`docs/graph-networks.md` says how to get it.
"""

from __future__ import annotations

import argparse
import os

import keras

import keras_tprism as tp


def main() -> None:
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("--data", required=True, help="a folder that holds umls/")
    os.environ["KERAS_TPRISM_DATA"] = parser.parse_args().data
    data = tp.datasets.load("umls")

    keras.utils.set_random_seed(0)
    loss = tp.losses.SampledSoftmax(negatives=128)
    layer = tp.TPrismLayer("rgcn.pl", facts={"fact": data.train}, inverse=True, loss=loss)
    model = keras.Sequential([layer.adapt(*data)])
    model.compile(keras.optimizers.Adam(0.01))
    model.fit(layer.encode(data.train), batch_size=1024, epochs=15, verbose=0)

    found = tp.evaluate(model, data.test, known=list(data))
    print(f"Filtered MRR {found['mrr']:.3f}; {found['hits@10']:.1%} are among the first ten.")


if __name__ == "__main__":
    main()
