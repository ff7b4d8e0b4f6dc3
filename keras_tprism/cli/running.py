"""Runs a command, and turns its warnings and errors into lines and an exit status."""

from __future__ import annotations

import logging
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

from tqdm import tqdm

from keras_tprism.cli.commands import COMMANDS, INTERRUPTED
from keras_tprism.cli.messages import describe, with_flags
from keras_tprism.cli.parser import parse
from keras_tprism.training.progress import each_warning_once

_BROKEN_PIPE = 141


def main(words: Sequence[str]) -> int:
    """Runs a command line in this process, and returns its exit status."""
    return run(parse(words))


def run(arguments: Namespace) -> int:
    """Runs parsed arguments, and returns the exit status."""

    def show(message: Warning | str, *_: object, **__: object) -> None:
        tqdm.write(f"warning: {with_flags(str(message), arguments.command)}", file=sys.stderr)

    if arguments.debug:
        return COMMANDS[arguments.command](arguments)
    disabled = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            with each_warning_once():
                status = COMMANDS[arguments.command](arguments)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # As under `| head`. Python's last flush must not fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except Exception as error:
        print(f"error: {describe(error, arguments.command)}", file=sys.stderr)
        return 1
    finally:
        logging.disable(disabled)
