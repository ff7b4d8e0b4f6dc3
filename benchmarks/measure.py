"""What the benchmarks share: interleaved timing, peak memory, and runs in a fresh process."""

from __future__ import annotations

import json
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any


def seconds(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def interleaved(jobs: Mapping[str, Callable[[], object]], rounds: int = 7) -> dict[str, float]:
    """The median seconds of each job. They take turns, after one run each that is not counted."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds + 1):
        for name, job in jobs.items():
            times[name].append(seconds(job))
    return {name: statistics.median(values[1:]) for name, values in times.items()}


def peak_gigabytes(children: bool = False) -> float:
    """The most memory that this process has held, or the largest of its finished children.

    On Linux a child's figure starts from its parent's size when it was started.
    """
    usage = resource.getrusage(resource.RUSAGE_CHILDREN if children else resource.RUSAGE_SELF)
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def fresh(*arguments: object, python: str = sys.executable) -> dict[str, Any]:
    """Runs a script in a new process, and returns the JSON that it prints last."""
    done = subprocess.run([python, *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{arguments} failed:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout[done.stdout.rfind("\n{") + 1 :])


def report(**figures: Any) -> None:
    """Prints one line of JSON, with numbers rounded to five digits."""
    rounded = json.loads(json.dumps(figures), parse_float=lambda x: float(f"{float(x):.5g}"))
    print(json.dumps(rounded), flush=True)
