"""Reading, splitting and writing tables of facts. Nothing here imports Keras."""

from keras_tprism.data.reading import iter_triples, read_triples
from keras_tprism.data.splitting import Splits, split
from keras_tprism.data.writing import write_csv

__all__ = ["Splits", "iter_triples", "read_triples", "split", "write_csv"]
