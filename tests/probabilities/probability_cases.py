"""Small probabilistic programs with set switches, and their distributions in NumPy."""

import functools

import numpy as np
import pandas as pd

from keras_tprism import TPrismLayer

SYMBOLS = ["a", "b", "c"]
START = np.array([0.7, 0.3])
MOVE = np.array([[0.8, 0.2], [0.4, 0.6]])
EMIT = np.array([[0.5, 0.4, 0.1], [0.1, 0.2, 0.7]])

HMM = """
values(start, [s0,s1]). values(move(_), [s0,s1]). values(emit(_), [a,b,c]).
hmm(L) :- msw(start,S), from(S,L).
from(S,[X]) :- msw(emit(S),X).
from(S,[X,Y|L]) :- msw(emit(S),X), msw(move(S),T), from(T,[Y|L]).
"""


def hmm(**options):
    layer = TPrismLayer(source=HMM, **options).adapt(lists(["a", "b"]))
    for name, shares in (("start", START), ("move", MOVE), ("emit", EMIT)):
        layer.set_tensor(name, np.log(shares))
    return layer


def lists(*rows):
    return pd.DataFrame({"L": list(rows)})


def hmm_log(symbols):
    """The forward algorithm. None is any symbol."""
    alpha, total = START, 0.0
    for symbol in symbols:
        alpha = alpha * (1 if symbol is None else EMIT[:, SYMBOLS.index(symbol)])
        total += np.log(alpha.sum())
        alpha = alpha / alpha.sum() @ MOVE
    return total


# A Bayesian network with loops, whose steps have more axes than TensorFlow can broadcast.
PARENTS = {"a": "", "b": "", "c": "ab", "d": "bc", "e": "ad", "f": "abce", "g": "bdef"}
STATES = ["no", "yes"]


def network(**options):
    """The layer, and the joint distribution with an axis for each variable."""
    rng = np.random.default_rng(0)
    tables = {x: rng.dirichlet([1, 1], [2] * len(parents)) for x, parents in PARENTS.items()}
    body = ", ".join(
        f"tensor({x},[{','.join(parents + x)}]), tensor(onehot({x.upper()}),[{x}])"
        for x, parents in PARENTS.items()
    )
    layer = TPrismLayer(
        source=f"net({','.join(PARENTS).upper()}) :- {body}, free([]).",
        tensors=tables,
        vocabularies={x.upper(): STATES for x in PARENTS},
        **options,
    )
    families = ",".join(parents + x for x, parents in PARENTS.items())
    return layer, np.einsum(f"{families}->{''.join(PARENTS)}", *tables.values())


def marginal(joint, row):
    picks = tuple(slice(None) if pd.isna(x) else STATES.index(x) for x in row)
    return joint[picks].sum()


shared_hmm, shared_network = functools.cache(hmm), functools.cache(network)
