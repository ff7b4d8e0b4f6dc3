"""Runs rules over facts for whole sets of bindings, by joins inside the step.

Takes: equations whose clauses have variables, and a batch.
Gives: values.
Imports: the files of `runtime` below `choice`.

`evaluator` and `rows` start at the batch. `demands` gathers what is asked of each predicate, to
compute it once. `bindings` joins a body's conditions into one of the `tables`, reading `facts`.
`instances` multiplies their `factors`, and `heads` combines those that share a head.
"""

from keras_tprism.runtime.joined.evaluator import Joined, JoinedEvaluation

__all__ = ["Joined", "JoinedEvaluation"]
