"""Starts the command `keras-tprism`.

Importing `keras_tprism` loads Keras, which takes seconds and writes logs. So this module stands
outside the package, and imports it only once the arguments are parsed and the logs are diverted.
"""

from __future__ import annotations

import importlib.util
import os
import runpy
import sys


def main() -> int:
    """Runs the command in `sys.argv`, and returns its exit status."""
    package = importlib.util.find_spec("keras_tprism")
    if package is None or package.origin is None:
        sys.exit("error: the package keras_tprism is not installed.")
    parser = runpy.run_path(os.path.join(os.path.dirname(package.origin), "cli", "parser.py"))
    arguments = parser["parse"](sys.argv[1:])
    if not arguments.debug:
        _discard_native_logs()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from keras_tprism.cli import run
    except KeyboardInterrupt:
        return 130
    except Exception as error:  # Such as a KERAS_BACKEND that is not installed.
        if arguments.debug:
            raise
        sys.exit(f"error: cannot load Keras and keras_tprism: {error}")
    return run(arguments)


def _discard_native_logs() -> None:
    """TensorFlow writes to descriptor 2 from C++, so Python's errors move to a copy of it."""
    if sys.stderr is None:
        return
    sys.stderr.flush()
    sys.stderr = os.fdopen(os.dup(2), "w", 1, sys.stderr.encoding, "backslashreplace")
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), 2)


if __name__ == "__main__":
    sys.exit(main())
