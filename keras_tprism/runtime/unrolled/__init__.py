"""Runs a small graph that is the same for every row node by node, as code by hand would.

Takes: equations and a batch.
Gives: values, in a step that XLA can compile.
Imports: the files of `runtime` below `choice`; no other way to evaluate.
"""

from keras_tprism.runtime.unrolled.evaluator import Unrolled

__all__ = ["Unrolled"]
