"""The command `keras-tprism`. It starts in the top-level module `keras_tprism_launcher`.

Takes: arguments.
Gives: printed results and an exit status.
Imports: the public face, `training`, `ranking` and `data`.
"""

from keras_tprism.cli.running import main, run

__all__ = ["main", "run"]
