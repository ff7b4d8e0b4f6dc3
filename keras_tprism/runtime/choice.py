"""The one place that chooses a way to evaluate. A new way is a folder, and a name here."""

from __future__ import annotations

from keras_tprism.equations.form import Equations
from keras_tprism.runtime.batched import Batched
from keras_tprism.runtime.evaluator import Evaluator
from keras_tprism.runtime.joined import Joined
from keras_tprism.runtime.unrolled import Unrolled

EVALUATORS: tuple[type[Evaluator], ...] = (Joined, Unrolled, Batched)


def evaluator_for(equations: Equations) -> type[Evaluator]:
    """The first that accepts the equations."""
    return next(evaluator for evaluator in EVALUATORS if evaluator.accepts(equations))
