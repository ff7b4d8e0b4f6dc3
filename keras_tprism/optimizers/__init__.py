"""Optimizers that touch only the rows that a batch looked up.

Takes: row-sparse gradients.
Gives: Keras optimizers.
Imports: `runtime` and Keras.
"""

from keras_tprism.optimizers.lazy_adagrad import LazyAdagrad
from keras_tprism.optimizers.lazy_adam import LazyAdam
from keras_tprism.optimizers.lazy_loss_scale_optimizer import LazyLossScaleOptimizer
from keras_tprism.optimizers.tables import mark_as_table

__all__ = ["LazyAdagrad", "LazyAdam", "LazyLossScaleOptimizer", "mark_as_table"]
