"""Standard knowledge graphs, by name."""

from keras_tprism.datasets.loading import load, names

__all__ = ["load", "names"]
