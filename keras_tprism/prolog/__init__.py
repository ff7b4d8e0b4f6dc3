"""Tabled search in SWI-Prolog, in a child process.

Takes: a program's text and facts, as a `Source`.
Gives: its explanation graph, in a `SearchResult`, or its `Draws`.
Imports: `logic` and `data`; pyswip only in the child.
"""

from keras_tprism.prolog.replies import Draws, SearchResult
from keras_tprism.prolog.source import Source

__all__ = ["Draws", "SearchResult", "Source"]
