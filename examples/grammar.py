"""Recovers a grammar's rule probabilities from sentences alone, and parses an ambiguous one."""

from __future__ import annotations

import keras
import numpy as np
import pandas as pd

import keras_tprism as tp

TRUTH = {
    "np": {"np pp": 0.2, "astronomers": 0.4, "stars": 0.3, "telescopes": 0.1},
    "vp": {"vp pp": 0.15, "verb np": 0.6, "shine": 0.25},
    "pp": {"with np": 0.7, "near np": 0.3},
    "verb": {"see": 0.8, "count": 0.2},
}


def generate(symbols: str, rng: np.random.Generator) -> list[str]:
    words = []
    for symbol in symbols.split():
        if rules := TRUTH.get(symbol):
            words += generate(rng.choice(list(rules), p=list(rules.values())), rng)
        else:
            words.append(symbol)
    return words


def learn(count: int) -> tp.TPrismLayer:
    """Trains on `count` random sentences, without their parses."""
    rng = np.random.default_rng(0)
    sentences = pd.DataFrame({"words": [generate("np vp", rng) for _ in range(count)]})
    layer = tp.TPrismLayer("grammar.pl", semiring="log", loss=tp.losses.NegativeLogLikelihood())
    layer.adapt(sentences)
    model = keras.Sequential([layer])
    model.compile(keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(0.2, 60)))
    model.fit(layer.encode(sentences), batch_size=count // 10, epochs=6, verbose=0)
    return layer


def rule_table(layer: tp.TPrismLayer) -> pd.DataFrame:
    rows = {
        f"{symbol} -> {' '.join(body)}": (TRUTH[symbol][" ".join(body)], learned)
        for symbol in TRUTH
        for body, learned in layer.probabilities(symbol).items()
    }
    return pd.DataFrame.from_dict(rows, orient="index", columns=["true", "learned"])


def main() -> None:
    keras.utils.set_random_seed(0)
    layer = learn(5000)
    table = rule_table(layer)
    print(table.round(3))
    print(f"Largest error: {(table['true'] - table['learned']).abs().max():.3f}")

    print("\nWho has the telescopes in 'astronomers see stars with telescopes'?")
    for proof in layer.explain("sentence([astronomers,see,stars,with,telescopes])"):
        print(f"{proof.value:.5f}", *(goal for goal in proof.goals if goal.startswith("msw")))


if __name__ == "__main__":
    main()
