"""Runs one request in a child process, which can die, hang or print without harm to this one."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from keras_tprism.errors import ProgramError, TPrismError
from keras_tprism.logic import terms
from keras_tprism.logic.graph import Ints
from keras_tprism.prolog.child import NO_PROLOG

_CHILD = Path(__file__).with_name("child.py")
_GRACE_SECONDS = 10
_INSTALL = (
    "SWI-Prolog is needed to run a program, and it was not found. Install it with "
    "`sudo apt install swi-prolog-nox` or `brew install swi-prolog`, or from "
    "https://www.swi-prolog.org/download/stable, so that `swipl` is on the PATH."
)


def run(request: Iterable[str], seconds: float) -> tuple[list[str], Ints]:
    """Sends the lines of a request. Returns the lines of the reply, and its clause instances.

    Each instance's numbers are followed by -1.
    """
    with tempfile.TemporaryDirectory(prefix="keras-tprism-") as name:
        folder = Path(name)
        with open(folder / "request", "w", encoding="utf-8", newline="\n") as file:
            file.writelines(f"{terms.escape_bidi(line)} .\n" for line in request)
        status = _supervise(folder, seconds)
        log = (folder / "log").read_text(errors="replace").strip()[-500:]
        if status == NO_PROLOG:
            raise TPrismError(f"{_INSTALL} ({log})")
        reply = folder / "reply"
        lines = reply.read_text("utf-8", "replace").split("\n")[:-1] if reply.exists() else []
        if lines and lines[-1].startswith("error("):
            return lines, np.zeros(0, np.int64)
        if lines[-1:] != ["done."]:
            raise ProgramError(
                f"SWI-Prolog ended before the search did (exit status {status}). The program may "
                f"call halt, or the machine may be out of memory. {log}".strip()
            )
        numbers = (folder / "numbers").read_text().replace("\n", "-1 ")
        return lines, np.fromstring(numbers, np.int64, sep=" ")


def _supervise(folder: Path, seconds: float) -> int:
    """Waits for the child for as long as its own watchdog gives signs of life."""
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    with (
        open(folder / "log", "wb") as log,
        subprocess.Popen(
            [sys.executable, "-P", str(_CHILD)],
            cwd=folder,
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=log,
        ) as child,
    ):
        pulse, beats, heard = folder / "pulse", 0, time.monotonic()
        try:
            while time.monotonic() - heard < seconds + _GRACE_SECONDS:
                try:
                    return child.wait(0.1)
                except subprocess.TimeoutExpired:
                    if pulse.exists() and pulse.stat().st_size > beats:
                        beats, heard = pulse.stat().st_size, time.monotonic()
        finally:
            child.kill()
    raise ProgramError(
        f"the search passed the limit search_seconds={seconds} inside one call of a built-in "
        "predicate. If it is just large, pass limits=tp.Limits(search_seconds=...)."
    )
