"""Standard knowledge graphs, by name.

Takes: a name, which it looks for in the user's folder, the package and the download cache.
Gives: the graph's three parts, as `Splits` of DataFrames.
Imports: `data` and `errors`.
"""

from keras_tprism.datasets.loading import load, names

__all__ = ["load", "names"]
