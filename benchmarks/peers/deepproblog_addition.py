"""DeepProbLog's side of the digit-addition benchmark.

Run it with the Python of the environment that `requirements.txt` describes. It prints one line of
JSON on standard output.

    python deepproblog_addition.py DATA

`DATA` is a folder that holds `t10k-images-idx3-ubyte.gz` and `t10k-labels-idx1-ubyte.gz`. The first
8,000 digits are paired in order, and the network learns from the sums alone.
"""

from __future__ import annotations

import argparse
import contextlib
import gzip
import importlib.metadata
import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from deepproblog.dataset import DataLoader, QueryDataset
from deepproblog.engines import ExactEngine
from deepproblog.model import Model
from deepproblog.network import Network
from deepproblog.query import Query
from deepproblog.train import TrainObject
from problog.logic import Constant, Term
from torch import nn

PROGRAM = Path(__file__).with_suffix(".pl")
TRAINING_DIGITS = 8000
BATCH_SIZE = 32


def read_idx(path: Path) -> np.ndarray:
    """Reads a gzipped IDX file of bytes."""
    data = gzip.decompress(path.read_bytes())
    shape = np.frombuffer(data, ">u4", count=data[3], offset=4)
    return np.frombuffer(data, np.uint8, offset=4 + 4 * len(shape)).reshape(shape)


class Images:
    """Gives DeepProbLog the image that a term `tensor(image(N))` names."""

    def __init__(self, pixels: np.ndarray) -> None:
        self.images = torch.from_numpy(pixels[:, None].astype(np.float32) / 255)

    def __getitem__(self, arguments: tuple[Constant]) -> torch.Tensor:
        return self.images[int(arguments[0])]


def make_lenet() -> nn.Module:
    """Returns the network that reads one digit."""
    return nn.Sequential(
        nn.Conv2d(1, 6, 5),
        nn.MaxPool2d(2),
        nn.ReLU(),
        nn.Conv2d(6, 16, 5),
        nn.MaxPool2d(2),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(16 * 4 * 4, 120),
        nn.ReLU(),
        nn.Linear(120, 84),
        nn.ReLU(),
        nn.Linear(84, 10),
        nn.Softmax(dim=1),
    )


def make_query(labels: np.ndarray, first: int) -> Query:
    """Returns the goal for two consecutive digits.

    The images are substituted into the goal, so the cache holds one circuit for each sum.
    """
    names = Term("left"), Term("right")
    images = {
        name: Term("tensor", Term("image", Constant(first + offset)))
        for offset, name in enumerate(names)
    }
    total = Constant(int(labels[first : first + 2].sum()))
    return Query(Term("adds_up_to", *names, total), images)


def measure(folder: Path, pairs: int, seed: int) -> dict[str, Any]:
    """Compiles every sum and takes one step, then times an epoch of training."""
    torch.manual_seed(seed)
    images = Images(read_idx(folder / "t10k-images-idx3-ubyte.gz"))
    labels = read_idx(folder / "t10k-labels-idx1-ubyte.gz")
    queries = [make_query(labels, first) for first in range(0, TRAINING_DIGITS, 2)][:pairs]

    lenet = make_lenet()
    network = Network(lenet, "lenet", torch.optim.Adam(lenet.parameters(), 1e-3), batching=True)
    model = Model(PROGRAM, [network])
    model.set_engine(ExactEngine(model), cache=True)
    model.add_tensor_source("image", images)

    def epoch_seconds(goals: list[Query]) -> float:
        loader = DataLoader(QueryDataset(goals), BATCH_SIZE, shuffle=False)
        started = time.perf_counter()
        TrainObject(model).train(loader, 1, verbose=0)
        return time.perf_counter() - started

    warm_up_seconds = epoch_seconds(list({query.query: query for query in queries}.values()))
    seconds = epoch_seconds(queries)
    return {
        "pairs_per_second": len(queries) / seconds,
        "pairs": len(queries),
        "seconds": seconds,
        "warm_up_seconds": warm_up_seconds,
        "batch_size": BATCH_SIZE,
        "versions": {name: importlib.metadata.version(name) for name in ("deepproblog", "torch")},
    }


def main() -> None:
    """Measures and prints the result."""
    parser = argparse.ArgumentParser(description="DeepProbLog's side of digit addition.")
    parser.add_argument("data", type=Path, help="the folder of the IDX files")
    parser.add_argument("--pairs", type=int, default=TRAINING_DIGITS // 2, help="time only so many")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    with contextlib.redirect_stdout(sys.stderr):
        result = measure(args.data, args.pairs, args.seed)
    print(json.dumps(result))


if __name__ == "__main__":
    main()
