"""Which weights are tables, for the cases where their gradients cannot tell."""

from __future__ import annotations

import keras


def mark_as_table(variable: keras.Variable) -> keras.Variable:
    """Tells the lazy optimizers that a weight is looked up by rows, along its first axis.

    A row-sparse gradient is applied lazily with or without the mark. The mark matters where
    there is no such gradient to go by: on JAX and PyTorch, with `gradient_accumulation_steps`,
    and for the shape of the accumulators of `LazyAdagrad(rowwise=True)`. The weight of a
    `keras.layers.Embedding` needs no mark.

    Args:
        variable: A weight of rank 1 or more.

    Returns:
        The same weight.

    Example:

    ```python
    def build(self, input_shape):
        self.table = mark_as_table(self.add_weight(shape=(1000, 64)))
    ```
    """
    if len(variable.shape) == 0:
        raise ValueError(f"A table must have rank 1 or more. Received: variable={variable}")
    variable.is_table = True
    return variable


def is_table(variable: keras.Variable) -> bool:
    """Returns whether a weight was marked as a table or belongs to an `Embedding`."""
    return getattr(variable, "is_table", variable.name == "embeddings")
