"""Logic programs as Keras layers: T-PRISM (Kojima and Sato, 2019)."""

from keras_tprism import callbacks, datasets, losses, optimizers, plots, regularizers
from keras_tprism.data import iter_triples, read_triples, split, write_csv
from keras_tprism.errors import DataError, JoinTooLarge, ProgramError, TPrismError
from keras_tprism.layer import TPrismLayer
from keras_tprism.limits import Limits
from keras_tprism.probabilities.em import em
from keras_tprism.probabilities.positions import marginals, viterbi
from keras_tprism.ranking.export import export
from keras_tprism.ranking.metrics import evaluate, evaluate_by_relation, ranks
from keras_tprism.ranking.nearest import neighbours
from keras_tprism.ranking.prediction import predict
from keras_tprism.training.model_files import load_model, save_model
from keras_tprism.training.streaming import stream
from keras_tprism.training.subject_batches import Neighbourhoods
from keras_tprism.training.train import train

__version__ = "0.2.0"

__all__ = [
    "DataError",
    "JoinTooLarge",
    "Limits",
    "Neighbourhoods",
    "ProgramError",
    "TPrismError",
    "TPrismLayer",
    "callbacks",
    "datasets",
    "em",
    "evaluate",
    "evaluate_by_relation",
    "export",
    "iter_triples",
    "load_model",
    "losses",
    "marginals",
    "neighbours",
    "optimizers",
    "plots",
    "predict",
    "ranks",
    "read_triples",
    "regularizers",
    "save_model",
    "split",
    "stream",
    "train",
    "viterbi",
    "write_csv",
]
