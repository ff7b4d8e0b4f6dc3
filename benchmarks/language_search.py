"""Search and training on random sequences with hmm.pl. `language.py` runs these.

As a script, this measures one search: `language_search.py GOALS LENGTH`.
"""

from __future__ import annotations

import contextlib
import re
import string
import sys
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path

import keras
import numpy as np
import pandas as pd
from measure import Figures, fresh, interleaved, peak_gigabytes, report, seconds

import keras_tprism as tp

LETTERS = list(string.ascii_lowercase)


def random_sequences(goals: int, length: int) -> pd.DataFrame:
    letters = np.random.default_rng(0).choice(LETTERS, (goals, length))
    assert len(np.unique(letters, axis=0)) == goals
    return pd.DataFrame({"letters": letters.tolist()})


def encoded(frame: pd.DataFrame) -> tuple[tp.TPrismLayer, np.ndarray]:
    layer = tp.TPrismLayer(
        "hmm.pl", semiring="log", index_ranges={"i": 8}, loss=tp.losses.NegativeLogLikelihood()
    )
    return layer, layer.adapt(frame).encode(frame)


def distinct_suffixes(frame: pd.DataFrame) -> int:
    """The explanation graph has a node for each."""
    nodes: dict[tuple[str, int], int] = {}
    for letters in frame["letters"]:
        node = -1
        for letter in reversed(letters):
            node = nodes.setdefault((letter, node), len(nodes))
    return len(nodes)


def watched(job: Callable[[], object]) -> tuple[float, float]:
    """A job's seconds, and the peak gigabytes of its largest child process. It needs Linux.

    `getrusage` would count this process's size in the child's, so the child's own mark is polled.
    """
    children = Path(f"/proc/self/task/{threading.get_native_id()}/children")
    if not children.exists():
        raise SystemExit("Measuring the memory of the Prolog process needs Linux's /proc.")
    peaks, done = {}, threading.Event()

    def poll() -> None:
        while not done.wait(0.01):
            for pid in children.read_text().split():
                with contextlib.suppress(OSError):  # The child may have just ended.
                    status = Path(f"/proc/{pid}/status").read_text()
                    if mark := re.search(r"VmHWM:\s*(\d+) kB", status):
                        peaks[pid] = int(mark[1]) * 1024 / 1e9

    threading.Thread(target=poll, daemon=True).start()
    elapsed = seconds(job)
    done.set()
    return elapsed, max(peaks.values())


def one_search(goals: int, length: int) -> None:
    frame = random_sequences(goals, length)
    idle = watched(partial(encoded, random_sequences(2, 3)))[1]
    before = peak_gigabytes()
    elapsed, prolog = watched(partial(encoded, frame))
    python = peak_gigabytes() - before
    report(
        nodes=distinct_suffixes(frame),
        seconds=elapsed,
        python_added=python,
        prolog_added=prolog - idle,
    )


def growth() -> Figures:
    """Search time and memory at ten times the goals and at ten times the length."""
    sizes = {"base": (200, 100), "goals_x10": (2000, 100), "length_x10": (200, 1000)}
    rounds = [{name: fresh(__file__, *size) for name, size in sizes.items()} for _ in range(2)]
    runs = pd.concat(map(pd.DataFrame, rounds)).groupby(level=0).median()
    ratios = runs.drop(columns="base").div(runs["base"], axis=0)
    return {"goals_and_length": sizes, "runs": runs.to_dict(), "ratios": ratios.to_dict()}


def sequences() -> Figures:
    """Seconds to adapt to and encode 10,000 distinct sequences of length 20."""
    frame = random_sequences(10_000, 20)
    return {"nodes": distinct_suffixes(frame), "seconds": seconds(partial(encoded, frame))}


def step() -> Figures:
    """A training step's time at ten times the data set: batch 32, length 20."""
    steps, jobs = 30, {}
    for goals in (1000, 10_000):
        layer, ids = encoded(random_sequences(goals, 20))
        model = keras.Sequential([layer])
        model.compile("adam")
        sample = np.random.default_rng(0).permutation(ids)[: 32 * steps]
        jobs[str(goals)] = partial(model.fit, sample, batch_size=32, verbose=0)
    times = interleaved(jobs)
    return {
        "step_ms": {goals: 1000 * time / steps for goals, time in times.items()},
        "ratio": times["10000"] / times["1000"],
    }


if __name__ == "__main__":
    one_search(int(sys.argv[1]), int(sys.argv[2]))
