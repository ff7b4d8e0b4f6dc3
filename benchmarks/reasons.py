"""Whether the chains that `tp.predict` gives as reasons matter, and how long they take.

    python benchmarks/reasons.py removal MODEL.keras FACTS TEST [--rows 30]

For test facts with a chain, it removes the best chain's facts with `set_facts`. It compares the
score's fall with that from removing as many other facts, drawn from those that touch the chain's
entities. It prints one line of JSON.
"""

from __future__ import annotations

import argparse
import json
import time

import numpy as np
import pandas as pd
from keras import ops

import keras_tprism as tp
from keras_tprism.ranking.scoring import layer_of


def removal(arguments: argparse.Namespace) -> dict[str, float]:
    layer = layer_of(tp.load_model(arguments.model, compile=False))
    (name,) = layer.program.source.facts
    facts, random = tp.read_triples(arguments.facts), np.random.default_rng(0)
    test = tp.read_triples(arguments.test).sample(arguments.rows, random_state=0)
    stored = pd.MultiIndex.from_frame(facts)

    def score(row: pd.DataFrame, without: np.ndarray) -> float:
        layer.set_facts(name, facts.drop(facts.index[without]))
        return float(ops.convert_to_numpy(layer(layer.encode(row, unproved="zero"))).item())

    seconds, falls = [], []
    for n in range(len(test)):
        row = test.iloc[[n]]
        whole, start = score(row, np.arange(0)), time.process_time()
        chains = tp.predict(layer, row, candidates=[row.iloc[0, 2]], explain=True)["chains"].item()
        seconds.append(time.process_time() - start)
        if not chains:
            continue
        own = stored.isin([fact.arguments for fact in chains[0].facts])
        entities = facts[own].iloc[:, [0, 2]].to_numpy().ravel()
        near = np.flatnonzero(facts.iloc[:, [0, 2]].isin(entities).any(axis=1) & ~own)
        others = random.choice(near, min(own.sum(), len(near)), replace=False)
        fall = whole - score(row, np.flatnonzero(own))
        falls.append((fall, whole - score(row, others), abs(fall - chains[0].drop)))
    chain, nearby, error = np.array(falls).T
    return {
        "rows": len(test),
        "with_a_chain": len(falls),
        "chain_falls_more": int((chain > nearby).sum()),
        "mean_fall_without_chain": chain.mean(),
        "mean_fall_without_others": nearby.mean(),
        "largest_error_of_drop": error.max(),
        "median_cpu_seconds": float(np.median(seconds)),
        "most_cpu_seconds": max(seconds),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    add = parser.add_subparsers(required=True).add_parser("removal").add_argument
    for name in ("model", "facts", "test"):
        add(name)
    add("--rows", type=int, default=30)
    print(json.dumps(removal(parser.parse_args())))


if __name__ == "__main__":
    main()
