"""Which training steps are no more than arithmetic on the rows that they look up.

Such a step's gradients can be found at once with its loss, before Keras asks for them.
"""

from __future__ import annotations

from collections.abc import Iterable

import keras
from keras.regularizers import L1, L1L2, L2

from keras_tprism import losses
from keras_tprism.layer.objective import Objective
from keras_tprism.regularizers import N3
from keras_tprism.runtime.executable import Executable
from keras_tprism.runtime.keras_internals import model_training_rows
from keras_tprism.runtime.semirings import REAL
from keras_tprism.runtime.unrolled import Unrolled

# These are sums over rows. Any other, even a subclass, may compare rows or keep a state.
_LOSSES = losses.NegativeSamplingHinge, losses.NegativeSamplingLogistic, losses.SampledSoftmax
_REGULARIZERS = type(None), L1, L2, L1L2, N3


def is_plain(executable: Executable, objective: Objective, regularizers: Iterable) -> bool:
    """It must also be Keras's own step, which is compiled and adds up the layer's losses."""
    model = model_training_rows()
    return (
        model is not None
        and not model.run_eagerly
        and type(model).compute_loss is keras.Model.compute_loss
        and any(x.trainable for x in executable.store.weights.values())
        and type(objective.loss) in _LOSSES
        and not any(map(_may_be_learned, vars(objective.loss).values()))
        and all(type(x) in _REGULARIZERS for x in regularizers)
        and _multiplies_rows(executable)
    )


def _may_be_learned(setting: object) -> bool:
    return isinstance(setting, keras.Variable) or keras.ops.is_tensor(setting)


def _multiplies_rows(executable: Executable) -> bool:
    """Whether a goal's value is a sum of products of the rows that it looks up, and no more."""
    equations = executable.program.equations
    tensors = equations.layout.tensors.values()
    return (
        executable.ring is REAL
        and isinstance(executable.evaluator, Unrolled)
        and set(equations.goal.roles) == {"lookup"}
        and all(x.keys and not x.constant and x.constraint is None for x in tensors)
        and not any(rule.operators for rule in equations.graph.rules)
        and not equations.shifts
    )
