"""One training run over several processes, with `keras.distribution` on JAX.

The arrays travel by JAX's collectives. All else that the processes tell each other travels by
plain sockets, which also show at once when one of them is gone.
"""

from keras_tprism.training.cluster.membership import Cluster
from keras_tprism.training.cluster.shares import bytes_held
from keras_tprism.training.cluster.worker import train_on_cluster

__all__ = ["Cluster", "bytes_held", "train_on_cluster"]
