import runpy
from collections import Counter
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest
from hmmlearn.hmm import CategoricalHMM
from scipy.special import softmax

from keras_tprism import TPrismLayer

EXAMPLE = Path(__file__).parents[2] / "examples" / "hmm.py"
STATES, SYMBOLS = 4, 6


def oracle_of(logits):
    oracle = CategoricalHMM(len(logits["s"]))
    oracle.startprob_, oracle.transmat_, oracle.emissionprob_ = (
        softmax(np.float64(logits[name]), axis=-1) for name in "ste"
    )
    return oracle


@pytest.fixture(scope="module")
def logits():
    rng = np.random.default_rng(0)
    shapes = {"s": STATES, "t": (STATES, STATES), "e": (STATES, SYMBOLS)}
    return {name: rng.normal(0, 1.5, shape) for name, shape in shapes.items()}


def layer_of(logits, semiring, frame):
    layer = TPrismLayer(
        "hmm.pl", semiring=semiring, index_ranges={"i": STATES}, vocabularies={"k": SYMBOLS}
    ).adapt(frame)
    for name, value in logits.items():
        layer.set_tensor(name, value)
    return layer


def test_log_likelihood_matches_hmmlearn_up_to_length_1000(logits):
    oracle = oracle_of(logits)
    samples = [oracle.sample(length, random_state=length)[0] for length in (1, 2, 37, 1000)]
    frame = pd.DataFrame({"symbols": [sample.ravel().tolist() for sample in samples]})
    layer = layer_of(logits, "log", frame)
    values = keras.Sequential([layer]).predict(layer.encode(frame), verbose=0)
    np.testing.assert_allclose(values.ravel(), list(map(oracle.score, samples)), rtol=1e-4)


@pytest.mark.parametrize("length", [100, pytest.param(1000, marks=pytest.mark.slow)])
def test_best_proof_is_the_viterbi_path(logits, length):
    oracle = oracle_of(logits)
    sample = oracle.sample(length, random_state=0)[0]
    log_value, path = oracle.decode(sample, algorithm="viterbi")
    symbols = sample.ravel().tolist()
    frame = pd.DataFrame({"symbols": [symbols]})
    layer = layer_of(logits, "log_max", frame)

    best = layer.explain(f"hmm({symbols})", top=1)[0]
    states = [step.entry["i"] for step in best.steps if step.goal.startswith("emits(")]
    assert states == path.tolist()
    assert best.log_value == pytest.approx(log_value, rel=1e-4)
    value = keras.Sequential([layer]).predict(layer.encode(frame), verbose=0).item()
    assert value == pytest.approx(log_value, rel=1e-4)


@pytest.mark.slow
def test_learns_vowels_and_consonants_from_real_words():
    keras.utils.set_random_seed(0)
    example = runpy.run_path(str(EXAMPLE))
    words, letters = example["city_words"](), example["LETTERS"]
    train, test = words[100:], words[:100]
    layer = example["learn"](train).layers[0]
    oracle = oracle_of({name: layer.get_tensor(name) for name in "ste"})

    state = dict(zip(letters, oracle.emissionprob_.argmax(axis=0), strict=True))
    assert {state[letter] for letter in "aeiou"} == {state["a"]}
    assert {state[letter] for letter in "bdklmnrst"} == {1 - state["a"]}

    counts, text = Counter("".join(train)), "".join(test)
    by_frequency = sum(np.log(counts[letter] / counts.total()) for letter in text)
    learned = oracle.score([[letters.index(letter)] for letter in text], list(map(len, test)))
    assert learned > by_frequency + 0.05 * len(text)
