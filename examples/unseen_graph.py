"""Trains paths.pl on one graph, and ranks and explains the facts of another.

The graphs are those of Teru et al. (2020), which share relations and no entity. Put their parts in
the sub-folders `wn18rr_v1` and `wn18rr_v1_unseen` of the folder that KERAS_TPRISM_DATA names.
"""

from __future__ import annotations

import argparse

import pandas as pd

import keras_tprism as tp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", nargs="?", default="wn18rr_v1")
    parser.add_argument("--steps", type=int, help="by default, chosen from the graph")
    args = parser.parse_args()
    seen, unseen = tp.datasets.load(args.name), tp.datasets.load(f"{args.name}_unseen")
    model = tp.train("paths.pl", seen.train, seen.valid, steps=args.steps).model

    rows, layer = pd.concat([unseen.valid, unseen.test], ignore_index=True), model.layers[0]
    layer.set_facts("fact", unseen.train)
    layer.adapt(rows)  # A few of their entities are in no fact.
    print(f"MRR on the unseen graph: {tp.evaluate(model, rows, known=unseen.train)['mrr']:.3f}")
    answers = tp.predict(model, rows.iloc[:3, :2], k=1, known=unseen.train, explain=True)
    print(answers.drop(columns="chains").to_string(index=False))


if __name__ == "__main__":
    main()
