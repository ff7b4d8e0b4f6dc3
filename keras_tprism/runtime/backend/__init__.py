"""What `keras.ops` lacks: index arithmetic of varying length, loops over it, and checks.

On TensorFlow all of it is traced into the step. JAX and PyTorch run it eagerly, in NumPy.
"""

from typing import TYPE_CHECKING

import keras

if TYPE_CHECKING or keras.backend.backend() == "tensorflow":
    from keras_tprism.runtime.backend import traced as xp
else:
    from keras_tprism.runtime.backend import eager as xp

__all__ = ["xp"]
