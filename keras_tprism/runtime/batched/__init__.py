"""Runs a searched graph as data: a step finds its batch's part, and sums it kind by kind.

Takes: equations and a batch.
Gives: values, also of recursive and cyclic goals.
Imports: the files of `runtime` below `choice`; no other way to evaluate.
"""

from keras_tprism.runtime.batched.evaluator import Batched

__all__ = ["Batched"]
