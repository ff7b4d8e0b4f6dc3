"""What path rules add to the embeddings that `tp.train` learns with no settings.

    python benchmarks/rules.py wn18rr

The rules of `complex_rules.pl` are learned alone. Beside embeddings, which have learned the
training facts by heart, they would find nothing to explain. Validation rows choose their strength.
"""

from __future__ import annotations

import argparse
import time
from typing import Any

import keras
from measure import peak_gigabytes, report

import keras_tprism as tp
from keras_tprism.data import Splits
from keras_tprism.training.streaming import batches

RULES, STRENGTHS = ("w1", "w2", "w3"), (0.25, 0.5, 1.0)


def layer_of(data: Splits, size: int, **options: Any) -> tp.TPrismLayer:
    options |= {"facts": {"known": data.train}, "hide": "known", "initializer": "zeros"}
    layer = tp.TPrismLayer("complex_rules.pl", index_ranges={"i": size}, inverse=True, **options)
    return layer.adapt(*data)


def learned_rules(data: Splits, rows: int) -> tp.TPrismLayer:
    layer = layer_of(data, 1, loss=tp.losses.SampledSoftmax(4096, group_size=256), seed=0)
    sample = layer.encode(data.train.sample(min(rows, len(data.train)), random_state=0))
    model = keras.Sequential([layer])
    optimizer = tp.optimizers.LazyAdagrad(0.5, initial_accumulator_value=1e-4)
    model.compile(optimizer, steps_per_execution=8)
    model.fit(batches(sample, 128), shuffle=False, verbose=0)
    return layer


def joined(data: Splits, embedded: tp.TPrismLayer, rules: tp.TPrismLayer) -> tp.TPrismLayer:
    both = layer_of(data, embedded.get_tensor("r").shape[-1])
    for name in ("v", "r"):
        both.set_tensor(name, embedded.embeddings(name))

    def set_rules(strength: float) -> tp.TPrismLayer:
        for name in RULES:
            both.set_tensor(name, strength * rules.get_tensor(name))
        return both

    validated = {x: tp.evaluate(set_rules(x), data.valid, list(data))["mrr"] for x in STRENGTHS}
    return set_rules(max(validated, key=validated.__getitem__))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("name", metavar="DATA_SET")
    parser.add_argument("--rows", type=int, default=40_000, help="to learn the rules from")
    parser.add_argument("--rank", choices=["test", "valid"], default="test")
    args = parser.parse_args()
    start, data = time.perf_counter(), tp.datasets.load(args.name)
    run = tp.train("complex.pl", data.train, vocabulary=[data.valid, data.test])
    layers = {"embeddings": run.model.layers[0]}
    layers["with_rules"] = joined(data, layers["embeddings"], learned_rules(data, args.rows))
    rows = getattr(data, args.rank)
    mrr = {name: tp.evaluate(layer, rows, list(data))["mrr"] for name, layer in layers.items()}
    report(mrr=mrr, seconds=time.perf_counter() - start, peak_gigabytes=peak_gigabytes())


if __name__ == "__main__":
    main()
