"""Chooses facts that between them mention every symbol. A fact is a row of symbols' numbers."""

from __future__ import annotations

import numpy as np


def first_mentions(facts: np.ndarray) -> np.ndarray:
    """Marks the facts in which some symbol appears for the first time."""
    first = np.zeros(len(facts) + 1, bool)
    first[_lowest(facts, np.arange(len(facts)), facts.max(initial=0) + 1, len(facts))] = True
    return first[:-1]


def small_cover(facts: np.ndarray) -> np.ndarray:
    """Marks a small set of facts that mention every symbol. The smallest is NP-hard to find.

    Facts with a symbol that occurs once must stay. After them, each round keeps the facts that
    bring the most new symbols, as far as they do not compete for one.
    """
    uses = np.bincount(facts.ravel())
    kept = (uses[facts] == 1).any(axis=1)
    covered = np.zeros(len(uses), bool)
    covered[facts[kept]] = True
    # The order is fixed so that the size that is reported holds for every seed.
    rows = np.random.default_rng(0).permutation(len(facts))
    while len(rows := rows[~covered[facts[rows]].all(axis=1)]):
        known = covered[facts[rows]]
        rank = known.sum(axis=1) * len(rows) + np.arange(len(rows))
        winners = rows[(_leads(facts[rows], rank, len(uses)) | known).all(axis=1)]
        kept[winners] = True
        covered[facts[winners]] = True
    return kept


def _leads(facts: np.ndarray, rank: np.ndarray, symbols: int) -> np.ndarray:
    """Marks each cell whose row has the lowest rank of all the rows with that symbol."""
    return _lowest(facts, rank, symbols, np.iinfo(np.int64).max)[facts] == rank[:, None]


def _lowest(facts: np.ndarray, rank: np.ndarray, symbols: int, absent: int) -> np.ndarray:
    """For each symbol, the lowest rank of the rows with it. `absent` is above every rank."""
    lowest = np.full(symbols, absent)
    for column in facts.T:
        np.minimum.at(lowest, column, rank)
    return lowest
