"""What `keras.ops` lacks: index arithmetic of varying length, loops over it, and checks.

On TensorFlow all of it is traced into the step. JAX and PyTorch run it eagerly, in NumPy.
`sparse_rows` makes and applies the gradients of the rows that a batch looked up, and `joining`
groups and sums those of a join.
"""

from typing import TYPE_CHECKING

import keras

if TYPE_CHECKING or keras.backend.backend() == "tensorflow":
    from keras_tprism.runtime.backend import joining_tensorflow as joining
    from keras_tprism.runtime.backend import rows_tensorflow as sparse_rows
    from keras_tprism.runtime.backend import traced as xp
else:
    from keras_tprism.runtime.backend import eager as xp
    from keras_tprism.runtime.backend import joining_eager as joining

    if keras.backend.backend() == "torch":
        from keras_tprism.runtime.backend import rows_torch as sparse_rows
    else:
        from keras_tprism.runtime.backend import rows_jax as sparse_rows

__all__ = ["joining", "sparse_rows", "xp"]
