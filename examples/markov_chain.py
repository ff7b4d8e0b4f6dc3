"""Recovers tomorrow's weather odds from pairs of observations one to four days apart."""

from __future__ import annotations

import keras
import numpy as np
import pandas as pd

import keras_tprism as tp

STATES = ["sun", "cloud", "rain"]
TRUTH = np.array([[0.8, 0.15, 0.05], [0.3, 0.4, 0.3], [0.1, 0.3, 0.6]])


def observe(count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Simulates the chain. The days in between are not recorded."""
    rows = []
    for _ in range(count):
        first = last = rng.integers(len(STATES))
        days = int(rng.integers(1, 5))
        for _ in range(days):
            last = rng.choice(len(STATES), p=TRUTH[last])
        rows.append((STATES[first], days, STATES[last]))
    return pd.DataFrame(rows, columns=["from", "days", "to"])


def learn(observations: pd.DataFrame) -> tp.TPrismLayer:
    layer = tp.TPrismLayer(
        "markov_chain.pl", vocabularies={"From": STATES}, loss=tp.losses.NegativeLogLikelihood()
    )
    layer.adapt(observations)
    model = keras.Sequential([layer])
    model.compile(keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(0.2, 100)))
    model.fit(layer.encode(observations), batch_size=len(observations) // 10, epochs=10, verbose=0)
    return layer


def main() -> None:
    keras.utils.set_random_seed(0)
    layer = learn(observe(20_000, np.random.default_rng(0)))

    learned = layer.query("transition")
    tables = {"true": TRUTH, "learned": learned}
    print(pd.concat({k: pd.DataFrame(v, STATES, STATES) for k, v in tables.items()}).round(3))
    print(f"Largest error: {np.abs(learned - TRUTH).max():.3f}")

    # No observation was a week long, but the program knows what a week is.
    print(f"Rain a week after sun: {layer.query('chain(sun,7,rain)').item():.3f}")


if __name__ == "__main__":
    main()
