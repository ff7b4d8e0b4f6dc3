"""Logic programs as Keras layers: T-PRISM (Kojima and Sato, 2019)."""

from keras_tprism import callbacks, datasets, losses, optimizers, regularizers
from keras_tprism.data import iter_triples, read_triples, split, write_csv
from keras_tprism.errors import DataError, ProgramError, TPrismError
from keras_tprism.kg.prediction import predict
from keras_tprism.kg.ranking import evaluate, evaluate_by_relation
from keras_tprism.layer import TPrismLayer
from keras_tprism.limits import Limits

__version__ = "0.1.0"

__all__ = [
    "DataError",
    "Limits",
    "ProgramError",
    "TPrismError",
    "TPrismLayer",
    "callbacks",
    "datasets",
    "evaluate",
    "evaluate_by_relation",
    "iter_triples",
    "losses",
    "optimizers",
    "predict",
    "read_triples",
    "regularizers",
    "split",
    "write_csv",
]
