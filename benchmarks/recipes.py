"""Trains a knowledge-graph recipe, and prints its settings, metrics, time and memory as JSON.

    python benchmarks/recipes.py wn18rr
    python benchmarks/recipes.py wn18rr --set size=128 --set epochs=10 --no-test
    python benchmarks/recipes.py fb15k --generated

Metrics are filtered by all three splits, on both sides of every row. The weights that are tested
are those of the last epoch. Progress goes to standard error.
"""

from __future__ import annotations

import argparse
import ast
import math
import sys
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import keras
import numpy as np
import pandas as pd
from measure import peak_gigabytes, report

import keras_tprism as tp
from keras_tprism.training.streaming import batches

Splits = Sequence[pd.DataFrame]


@dataclass(frozen=True)
class Recipe:
    """ComplEx with inverse relations, a sampled softmax, N3, and Adagrad at a falling rate."""

    data: str
    size: int  # Complex numbers in a row.
    negatives: int | None  # One sample for a whole batch. None scores every entity.
    n3: float
    epochs: int
    batch_size: int = 500
    learning_rate: float = 0.1
    in_group: float = 0.0
    reflexive: float = 0.0
    neighbourhoods: bool = False
    rule_rows: int = 0  # How many rows to learn path rules from, after the embeddings.

    def model(self, splits: Splits, seed: int) -> keras.Model:
        n3 = tp.regularizers.N3(self.n3, complex_axis=-2)
        hard = {"in_group": self.in_group, "reflexive": self.reflexive}
        loss = tp.losses.SampledSoftmax(self.negatives, group_size=2 * self.batch_size, **hard)
        layer = tp.TPrismLayer(
            "complex.pl",
            loss=loss,
            index_ranges={"i": self.size},
            initializer=keras.initializers.RandomNormal(stddev=0.001),
            regularizer=n3,
            inverse=True,
            both_ways=not self.neighbourhoods,
            seed=seed,
        )
        steps = self.epochs * math.ceil(len(splits[0]) / self.batch_size)
        rate = keras.optimizers.schedules.PolynomialDecay(self.learning_rate, steps, 0.0)
        return compiled(layer.adapt(*splits), tp.optimizers.LazyAdagrad(rate))


@dataclass(frozen=True)
class PaperRecipe:
    """The paper's DistMult: a hinge loss on corrupted objects, and Adam."""

    data: str
    epochs: int
    size: int = 256
    negatives: int = 100
    group_size: int = 32
    batch_size: int = 512
    learning_rate: float = 0.001
    margin: float = 1.0
    l2: float = 1e-5

    def model(self, splits: Splits, seed: int) -> keras.Model:
        loss = tp.losses.NegativeSamplingHinge(
            self.margin, self.negatives, group_size=self.group_size
        )
        layer = tp.TPrismLayer(
            "distmult.pl",
            loss=loss,
            index_ranges={"i": self.size},
            regularizer=keras.regularizers.L2(self.l2),
            seed=seed,
        )
        return compiled(layer.adapt(*splits), tp.optimizers.LazyAdam(self.learning_rate))


WN18RR = Recipe(
    "wn18rr",
    size=512,
    negatives=1024,
    n3=0.11,
    epochs=32,
    batch_size=250,
    learning_rate=0.3,
    in_group=1,
    reflexive=10,
    neighbourhoods=True,
)
RECIPES: dict[str, Recipe | PaperRecipe] = {
    "wn18rr": WN18RR,
    "wn18rr_rules": replace(WN18RR, rule_rows=40_000),
    "fb15k": PaperRecipe("fb15k", epochs=20),
}


def compiled(layer: tp.TPrismLayer, optimizer: keras.Optimizer) -> keras.Model:
    model = keras.Sequential([layer])
    model.compile(optimizer, jit_compile=layer.supports_jit, steps_per_execution=8)
    return model


def generated_fb15k(seed: int) -> Splits:
    """Uniformly random triples, with FB15k's numbers of entities, relations and rows."""
    random = np.random.default_rng(seed)
    counts = {"subject": 14_951, "relation": 1_345, "object": 14_951}
    return [
        pd.DataFrame({name: random.integers(count, size=rows) for name, count in counts.items()})
        for rows in (483_142, 50_000, 59_071)
    ]


def progress(model: keras.Model, splits: Splits, every: int) -> keras.callbacks.Callback:
    """Prints each epoch's loss, and after every so many the validation MRR."""

    def show(epoch: int, logs: dict[str, float]) -> None:
        line = f"epoch {epoch + 1}: loss {logs['loss']:.4f}, {time.process_time():.0f} CPU s"
        if every and (epoch + 1) % every == 0:
            line += f", valid MRR {tp.evaluate(model, splits[1], list(splits))['mrr']:.4f}"
        print(line, file=sys.stderr, flush=True)

    return keras.callbacks.LambdaCallback(on_epoch_end=show)


def with_rules(embedded: tp.TPrismLayer, splits: Splits, rows: int, seed: int) -> tp.TPrismLayer:
    """Adds path rules to trained embeddings, at the strength that is best on validation rows.

    The rules are learned alone. Beside embeddings, which have learned the training facts by heart,
    they would find nothing left to explain.
    """

    def layer_of(size: int, **options: Any) -> tp.TPrismLayer:
        options |= {"facts": {"known": splits[0]}, "hide": "known", "initializer": "zeros"}
        sized = {"index_ranges": {"i": size}, "inverse": True}
        return tp.TPrismLayer("complex_rules.pl", **sized, **options).adapt(*splits)

    rules = layer_of(1, loss=tp.losses.SampledSoftmax(4096, group_size=256), seed=seed)
    sample = rules.encode(splits[0].sample(rows, random_state=seed))
    model = compiled(rules, tp.optimizers.LazyAdagrad(0.5, initial_accumulator_value=1e-4))
    model.fit(batches(sample, 128), shuffle=False, verbose=0)
    both = layer_of(embedded.get_tensor("r").shape[-1])
    for name in ("v", "r"):
        both.set_tensor(name, embedded.embeddings(name))

    def validated(strength: float) -> float:
        for name in ("w1", "w2", "w3"):
            both.set_tensor(name, strength * rules.get_tensor(name))
        mrr = tp.evaluate(both, splits[1], list(splits))["mrr"]
        print(f"rules at {strength}: valid MRR {mrr:.4f}", file=sys.stderr, flush=True)
        return mrr

    validated(max((0.25, 0.5, 1.0), key=validated))
    return both


def run(
    recipe: Recipe | PaperRecipe, splits: Splits, seed: int, test: bool, validate_every: int = 0
) -> dict[str, Any]:
    """Trains on the first split, and returns the metrics of the others."""
    keras.utils.set_random_seed(seed)
    start, model = time.perf_counter(), recipe.model(splits, seed)
    layer = model.layers[0]
    if layer.both_ways:
        rows = batches(layer.encode(splits[0]), recipe.batch_size, shuffle_seed=seed)
    else:
        rows = tp.Neighbourhoods(layer, splits[0], 2 * recipe.batch_size, seed)
    watch = progress(model, splits, validate_every)
    model.fit(rows, shuffle=False, epochs=recipe.epochs, callbacks=[watch], verbose=0)

    def metrics(layer: tp.TPrismLayer) -> dict[str, Any]:
        held_out = {"valid": splits[1], "test": splits[2]} if test else {"valid": splits[1]}
        return {name: tp.evaluate(layer, rows, list(splits)) for name, rows in held_out.items()}

    if not (isinstance(recipe, Recipe) and recipe.rule_rows):
        return metrics(layer)
    alone = {**metrics(layer), "wall_seconds": time.perf_counter() - start}
    return {**metrics(with_rules(layer, splits, recipe.rule_rows, seed)), "without_rules": alone}


def changed(recipe: Recipe | PaperRecipe, assignments: Sequence[str]) -> Recipe | PaperRecipe:
    """The recipe with each `name=value` applied."""
    names = [field.name for field in fields(recipe)]
    changes: dict[str, Any] = {}
    for assignment in assignments:
        name, _, text = assignment.partition("=")
        if name not in names:
            raise ValueError(f"the settings are {', '.join(names)}. Received: {assignment}")
        try:
            changes[name] = (
                text if isinstance(getattr(recipe, name), str) else ast.literal_eval(text)
            )
        except (SyntaxError, ValueError):
            raise ValueError(f"{name} needs a Python constant. Received: {text!r}") from None
    return replace(recipe, **changes)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("recipe", choices=RECIPES)
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--validate-every", type=int, default=0, metavar="EPOCHS")
    parser.add_argument("--no-test", action="store_true", help="for tuning: rank no test rows")
    parser.add_argument("--generated", action="store_true", help="time fb15k on random triples")
    options = parser.parse_args()
    if options.generated and options.recipe != "fb15k":
        parser.error("--generated is only for fb15k")
    try:
        recipe = changed(RECIPES[options.recipe], options.set)
    except ValueError as error:
        parser.error(str(error))

    start = time.perf_counter()
    splits = generated_fb15k(options.seed) if options.generated else tp.datasets.load(recipe.data)
    metrics = run(recipe, list(splits), options.seed, not options.no_test, options.validate_every)
    if options.generated:  # The ranking is timed, but ranks of random triples mean nothing.
        metrics = dict.fromkeys(metrics, "unmeasured")
    report(
        recipe=options.recipe,
        settings={**asdict(recipe), "seed": options.seed, "generated": options.generated},
        **metrics,
        wall_seconds=time.perf_counter() - start,
        cpu_seconds=time.process_time(),
        peak_gigabytes=peak_gigabytes(),
    )


if __name__ == "__main__":
    main()
