"""The command `keras-tprism`. It starts in the top-level module `keras_tprism_launcher`."""

from keras_tprism.cli.running import main, run

__all__ = ["main", "run"]
