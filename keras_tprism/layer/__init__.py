"""The Keras face of a program: its weights, its step and its sampling.

Takes: a program and frames.
Gives: `TPrismLayer`. What is built on it uses only its public members.
Imports: `inspection`, `losses`, `optimizers`, `runtime` and all below, and Keras.
"""

from keras_tprism.layer.tprism_layer import TPrismLayer

__all__ = ["TPrismLayer"]
