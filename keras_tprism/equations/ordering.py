"""Cycles and depths in a directed graph."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csgraph, csr_matrix

from keras_tprism.equations.form import Structure
from keras_tprism.logic.graph import Ints


def adjacency(sources: Ints, targets: Ints, count: int) -> csr_matrix:
    """The edges without repeats, by source."""
    return csr_matrix((np.ones(len(sources), bool), (sources, targets)), shape=(count, count))


def structure_of(callers: Ints, callees: Ints, count: int) -> Structure:
    """The strongly connected components of a graph, and the level of each above the leaves."""
    if not count:
        return Structure(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, bool))
    links = adjacency(callers, callees, count)
    total, components = csgraph.connected_components(links, connection="strong")
    above, below = components[callers], components[callees]
    inner = above == below
    cyclic = np.bincount(above[inner], minlength=total) > 0
    upward = adjacency(below[~inner], above[~inner], total)
    waiting = np.bincount(upward.indices, minlength=total)
    levels = np.zeros(total, np.int64)
    ready, level = np.flatnonzero(waiting == 0), 0
    while len(ready):
        levels[ready] = level
        starts = upward.indptr[ready]
        lengths = upward.indptr[ready + 1] - starts
        edges = np.arange(lengths.sum()) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)
        freed, times = np.unique(upward.indices[edges], return_counts=True)
        waiting[freed] -= times
        ready, level = freed[waiting[freed] == 0], level + 1
    return Structure(components.astype(np.int64), levels, cyclic)
