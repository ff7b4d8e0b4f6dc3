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

Splits = Sequence[pd.DataFrame]

WITH_RULES = "complex_rules.pl"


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
    corrupt: str = "O"  # "OR" predicts the relation too.
    program: str = "complex.pl"

    def model(self, splits: Splits, seed: int) -> keras.Model:
        n3 = tp.regularizers.N3(self.n3, complex_axis=-2)
        loss = tp.losses.SampledSoftmax(
            self.negatives, corrupt=list(self.corrupt), group_size=2 * self.batch_size
        )
        rules = {"facts": {"known": splits[0]}, "hide": "known"}
        layer = tp.TPrismLayer(
            self.program,
            loss=loss,
            index_ranges={"i": self.size},
            initializer=keras.initializers.RandomNormal(stddev=0.001),
            regularizer={"v": n3, "r": n3},
            inverse=True,
            seed=seed,
            **(rules if self.program == WITH_RULES else {}),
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


RECIPES: dict[str, Recipe | PaperRecipe] = {
    "umls": Recipe("umls", size=128, negatives=None, n3=0.005, epochs=60, corrupt="OR"),
    "kinships": Recipe("kinships", size=128, negatives=None, n3=0.005, epochs=60, corrupt="OR"),
    "wn18": Recipe("wn18", size=128, negatives=1024, n3=0.05, epochs=12, learning_rate=0.2),
    "wn18rr": Recipe("wn18rr", size=256, negatives=2048, n3=0.1, epochs=20, learning_rate=0.3),
    "wn18rr_rules": Recipe(
        "wn18rr", size=128, negatives=2048, n3=0.1, epochs=5, learning_rate=0.3, program=WITH_RULES
    ),
    "fb15k237": Recipe(
        "fb15k237", size=256, negatives=1024, n3=0.025, epochs=8, learning_rate=0.15, corrupt="OR"
    ),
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


def run(
    recipe: Recipe | PaperRecipe, splits: Splits, seed: int, test: bool, validate_every: int = 0
) -> dict[str, dict[str, float]]:
    """Trains on the first split, and returns the metrics of the others."""
    keras.utils.set_random_seed(seed)
    model = recipe.model(splits, seed)
    model.fit(
        model.layers[0].encode(splits[0]),
        batch_size=recipe.batch_size,
        epochs=recipe.epochs,
        callbacks=[progress(model, splits, validate_every)],
        verbose=0,
    )
    held_out = {"valid": splits[1], "test": splits[2]} if test else {"valid": splits[1]}
    return {name: tp.evaluate(model, rows, list(splits)) for name, rows in held_out.items()}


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
