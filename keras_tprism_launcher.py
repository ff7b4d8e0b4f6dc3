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
    if arguments.command == "worker":
        if importlib.util.find_spec("jax") is None:
            sys.exit("error: a worker needs JAX. Install it with: pip install jax")
        os.environ["KERAS_BACKEND"] = "jax"
    if not arguments.debug:
        _discard_native_logs("stderr", 2)
        if arguments.command == "worker":  # Its network library reports on standard output.
            _discard_native_logs("stdout", 1)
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


def _discard_native_logs(name: str, descriptor: int) -> None:
    """Backends write to a descriptor from C++, so Python's stream moves to a copy of it."""
    stream = getattr(sys, name)
    if stream is None:
        return
    stream.flush()
    setattr(sys, name, os.fdopen(os.dup(descriptor), "w", 1, stream.encoding, "backslashreplace"))
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), descriptor)


if __name__ == "__main__":
    sys.exit(main())
