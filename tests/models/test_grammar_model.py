import runpy
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest

from keras_tprism import TPrismLayer

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "grammar.py"))
RULES = EXAMPLE["TRUTH"]
SENTENCES = [
    "stars shine",
    "astronomers count stars",
    "astronomers see stars with telescopes",
    "stars near stars near stars shine",
    "astronomers with telescopes see stars near stars with telescopes near astronomers",
    "astronomers see stars" + " near stars" * 7,
    "see stars astronomers",
]


def inside(words):
    """The inside algorithm: chart[symbol][a, b] is the probability of words[a:b]."""
    size = len(words) + 1
    symbols = {x for rules in RULES.values() for body in rules for x in body.split()}
    chart = {symbol: np.zeros((size, size)) for symbol in symbols | set(RULES)}
    for place, word in enumerate(words):
        chart[word][place, place + 1] = 1
    for width in range(1, size):
        for a, b in zip(range(size), range(width, size), strict=False):
            for symbol, rules in RULES.items():
                for body, p in rules.items():
                    left, *right = (chart[x] for x in body.split())
                    chart[symbol][a, b] += p * (left[a] @ right[0][:, b] if right else left[a, b])
    return chart["np"][0] @ chart["vp"][:, -1]


def test_values_match_the_inside_algorithm():
    frame = pd.DataFrame({"words": [sentence.split() for sentence in SENTENCES]})
    layer = TPrismLayer("grammar.pl").adapt(frame, unproved="zero")
    for symbol, rules in RULES.items():
        layer.set_tensor(symbol, np.log(list(rules.values())))
    values = layer(layer.encode(frame, unproved="zero"))
    np.testing.assert_allclose(np.ravel(values), list(map(inside, frame["words"])), rtol=1e-4)

    words = SENTENCES[2].split()
    parses = layer.explain(f"sentence([{','.join(words)}])", top=5)
    assert len(parses) == 2
    np.testing.assert_allclose(sum(parse.value for parse in parses), inside(words), rtol=1e-4)


@pytest.mark.slow
def test_training_recovers_the_rule_probabilities():
    keras.utils.set_random_seed(0)
    table = EXAMPLE["rule_table"](EXAMPLE["learn"](1000))
    assert len(table) == 11
    np.testing.assert_allclose(table["learned"], table["true"], atol=0.04)
