"""A hidden Markov model with two states reads city names, and finds the vowels by itself."""

from __future__ import annotations

import string
from collections import Counter

import keras
import numpy as np
import pandas as pd

import keras_tprism as tp

LETTERS = list(string.ascii_lowercase)


def city_words() -> list[str]:
    """The distinct words in the names of the bundled cities, shuffled."""
    triples = pd.concat(tp.datasets.load("geonames"))
    cities = triples[triples.iloc[:, 1] == "city_in"].iloc[:, 0]
    words = sorted({word for city in cities for word in city.split("_") if word.isalpha()})
    return np.random.default_rng(0).permutation(words).tolist()


def spelled(words: list[str]) -> pd.DataFrame:
    return pd.DataFrame({"letters": [list(word) for word in words]})


def learn(words: list[str]) -> keras.Model:
    layer = tp.TPrismLayer(
        "hmm.pl",
        semiring="log",
        vocabularies={"k": LETTERS},
        # Starting with states that tend to alternate keeps the two from learning the same thing.
        initializer={"t": keras.initializers.Identity(gain=-1.0)},
        loss=tp.losses.NegativeLogLikelihood(),
    )
    layer.adapt(spelled(words))
    model = keras.Sequential([layer])
    model.compile(keras.optimizers.Adam(0.1))
    model.fit(layer.encode(spelled(words)), batch_size=128, epochs=20, verbose=0)
    return model


def viterbi(layer: tp.TPrismLayer, word: str) -> list[int]:
    """The state at each letter, read from the best proof."""
    best = layer.explain(f"hmm([{','.join(word)}])", top=1)[0]
    return [step.entry["i"] for step in best.steps if step.goal.startswith("emits(")]


def main() -> None:
    keras.utils.set_random_seed(0)
    words = city_words()
    train, test = words[100:], words[:100]
    model = learn(train)
    layer = model.layers[0]

    favoured = layer.query("emission").argmax(axis=0)
    for state in range(2):
        print(f"State {state} favours:", *np.array(LETTERS)[favoured == state])
    for word in ("amsterdam", "yokohama"):
        print(word, "".join(map(str, viterbi(layer, word))), sep="\n")

    counts, letters = Counter("".join(train)), "".join(test)
    alone = -np.mean([np.log2(counts[letter] / counts.total()) for letter in letters])
    bits = -model.predict(layer.encode(spelled(test)), verbose=0).sum() / len(letters) / np.log(2)
    print(f"Trained on {len(train)} words. Bits a letter on {len(test)} others: {bits:.2f}")
    print(f"By letter frequencies alone: {alone:.2f}")


if __name__ == "__main__":
    main()
