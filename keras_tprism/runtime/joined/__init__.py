"""Runs rules over facts for whole sets of bindings, by joins inside the step.

Takes: equations whose clauses have variables, and a batch.
Gives: values.
Imports: the files of `runtime` below `choice`, and `unrolled`.
"""

from keras_tprism.runtime.joined.evaluator import Joined

__all__ = ["Joined"]
