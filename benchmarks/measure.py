"""What the benchmarks share: interleaved timing, peak memory, fresh processes and sub-commands."""

from __future__ import annotations

import argparse
import atexit
import inspect
import json
import multiprocessing
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, TypeVar

Figures = dict[str, object]
Name = TypeVar("Name")


def seconds(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def interleaved(jobs: Mapping[Name, Callable[[], object]], rounds: int = 7) -> dict[Name, float]:
    """The median seconds of each job. They take turns, after one run each that is not counted."""
    times: dict[Name, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds + 1):
        for name, job in jobs.items():
            times[name].append(seconds(job))
    return {name: statistics.median(values[1:]) for name, values in times.items()}


def epoch_of(model: Any, *arrays: Any, batch_size: int) -> partial:
    """A call that fits the model on the arrays' whole batches, in order.

    Given arrays, TensorFlow starts a thread that tunes their pipeline, and sleeps twice as long
    each time. An epoch's end may wait for it, which rounds the time up to 0.64 s, 1.28 s and so on.
    So it is given ready batches, and PyTorch likewise.
    """
    import keras

    if keras.backend.backend() == "jax":
        return partial(model.fit, *arrays, batch_size=batch_size, shuffle=False, verbose=0)
    batches = tuple(x.reshape(-1, batch_size, *x.shape[1:]) for x in arrays)
    if keras.backend.backend() == "torch":
        from torch.utils.data import DataLoader

        ready = list(zip(*map(keras.ops.convert_to_tensor, batches), strict=True))
        return partial(model.fit, DataLoader(ready, batch_size=None), shuffle=False, verbose=0)
    import tensorflow as tf

    options = tf.data.Options()
    options.autotune.enabled = False
    dataset = tf.data.Dataset.from_tensor_slices(batches if batches[1:] else batches[0])
    return partial(model.fit, dataset.with_options(options), shuffle=False, verbose=0)


def peak_gigabytes(children: bool = False) -> float:
    """The most memory that this process has held, or the largest of its finished children.

    On Linux a child's figure starts from its parent's size when it was started.
    """
    usage = resource.getrusage(resource.RUSAGE_CHILDREN if children else resource.RUSAGE_SELF)
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def processor_minutes() -> float:
    """The processor time of the finished children. Other jobs on the machine hardly change it."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return (usage.ru_utime + usage.ru_stime) / 60


def fresh(*arguments: object, python: str = sys.executable) -> dict[str, Any]:
    """Runs a script in a new process, and returns the JSON that it prints last."""
    done = subprocess.run([python, *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{arguments} failed:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout[done.stdout.rfind("\n{") + 1 :])


def resident() -> Callable[..., Any]:
    """Calls functions in one new process, which keeps what they leave in their modules."""
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    atexit.register(pool.shutdown)  # One that is collected while Python exits prints an error.
    return lambda function, *arguments: pool.submit(function, *arguments).result()


def report(**figures: object) -> None:
    """Prints one line of JSON, with numbers rounded to five digits."""
    rounded = json.loads(json.dumps(figures), parse_float=lambda x: float(f"{float(x):.5g}"))
    print(json.dumps(rounded), flush=True)


def run_command(
    description: str, commands: Mapping[str, Callable[..., Figures]], **flags: str
) -> None:
    """Reports the sub-command that the command line names, or `all`, each in its own process.

    Args:
        commands: The functions by name. Each is given the flags that it has parameters for.
        flags: The help for each flag. `--data` stands for `KERAS_TPRISM_DATA`.
    """
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    options = argparse.ArgumentParser(add_help=False)
    for flag, text in flags.items():
        options.add_argument(f"--{flag}", help=text)
    options.set_defaults(data=os.environ.get("KERAS_TPRISM_DATA"))
    choices = parser.add_subparsers(dest="command", required=True)
    choices.add_parser("all", parents=[options], help="Each of these in a process of its own.")
    for name, function in commands.items():
        choices.add_parser(name, parents=[options], help=(function.__doc__ or "").splitlines()[0])
    given = {name: x for name, x in vars(parser.parse_args()).items() if x}
    command = given["command"]
    for name in commands if command == "all" else [command]:
        parameters = inspect.signature(commands[name]).parameters
        missing = [x for x, p in parameters.items() if x not in given and p.default is p.empty]
        if missing:
            parser.error(f"{name} needs --{' and --'.join(missing)}")
    if "data" in given:
        os.environ["KERAS_TPRISM_DATA"] = given["data"]
    if command == "all":
        for name in commands:
            subprocess.run([sys.executable, sys.argv[0], name, *sys.argv[2:]], check=True)
    else:
        report(benchmark=command, **commands[command](**{x: given.get(x) for x in parameters}))
