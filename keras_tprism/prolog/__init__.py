"""From a program to its explanation graph, by tabled search in SWI-Prolog."""

from keras_tprism.prolog.program import Program
from keras_tprism.prolog.replies import Answer

__all__ = ["Answer", "Program"]
