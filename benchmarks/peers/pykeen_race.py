"""PyKEEN's side of a race to a validation MRR.

    python pykeen_race.py DATA --target 0.82 '{"model": "distmult"}' '{"negatives": 8}'

Run it with the Python of the environment that `requirements.txt` describes. Each JSON object is a
`Settings`. Given several, it tries each for as long as it can still win. It prints one line of
JSON with the winner; progress goes to standard error.
"""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import json
import sys
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch._dynamo  # The first optimizer would import it, on the clock, for over a second.
from pykeen.models import ComplEx, DistMult, ERModel
from pykeen.regularizers import PowerSumRegularizer
from pykeen.training import LCWATrainingLoop, SLCWATrainingLoop
from pykeen.training.callbacks import TrainingCallback
from pykeen_ranking import Graph, read_graph, tables_of
from stopwatch import VALIDATED, Stopwatch

RANKING_CHUNK = 250


@dataclasses.dataclass(frozen=True)
class Settings:
    """One way to train.

    Args:
        model: `"distmult"` or `"complex"`.
        inverse: Whether each relation has a learned inverse.
        size: The numbers in a row, real or complex.
        loss: PyKEEN's name for it.
        negatives: Corrupted triples for each true one. None trains against all entities.
        deviation, relation_deviation: Of the initial entities and relations.
        uniform: Whether those are uniform, or else normal.
        penalty, power: The weight and the power of the norm of the rows looked up.
        optimizer: `"adagrad"` or `"adam"`, in PyTorch's fused form.
        accumulator: What Adagrad's sums of squares start from.
        threads: PyTorch's, for each op.
    """

    model: str = "distmult"
    inverse: bool = False
    size: int = 304
    loss: str = "marginranking"
    batch_size: int = 11800
    negatives: int | None = 2
    learning_rate: float = 0.12
    deviation: float = 0.1
    relation_deviation: float = 0.33
    uniform: bool = False
    penalty: float = 0.003
    power: float = 2.0
    optimizer: str = "adagrad"
    accumulator: float = 0.0
    threads: int = torch.get_num_threads()


class QuickRanker:
    """The filtered MRR of both sides of some rows, by matrix products, with ties at mean rank."""

    def __init__(self, graph: Graph, rows: torch.Tensor) -> None:
        objects, subjects = defaultdict(list), defaultdict(list)
        for s, r, o in torch.cat(list(graph.splits.values())).tolist():
            objects[s, r].append(o)
            subjects[o, r].append(s)
        self.chunks = []
        for turned, (known, columns) in enumerate(((objects, [0, 1, 2]), (subjects, [2, 1, 0]))):
            for queries in rows[:, columns].split(RANKING_CHUNK):
                masked = [
                    (row, answer)
                    for row, (given, r, _) in enumerate(queries.tolist())
                    for answer in known[given, r]
                ]
                self.chunks.append((turned, queries.T.numpy(), np.array(masked).T))

    def mrr(self, model: ERModel) -> float:
        entities, relations = (table.numpy() for table in tables_of(model))
        ranks = []
        for turned, (given, relation, answer), (rows, columns) in self.chunks:
            own = 2 * relation + turned if model.use_inverse_triples else relation
            kind = np.complex64 if isinstance(model, ComplEx) else np.float32
            queries = (entities[given].view(kind) * relations[own].view(kind)).view(np.float32)
            scores = queries @ entities.T
            true = scores[np.arange(len(scores)), answer][:, None]
            if not np.isfinite(true).all():
                return 0.0
            scores[rows, columns] = -np.inf
            ranks += [
                1 + (np.count_nonzero(row > score) + np.count_nonzero(row >= score)) / 2
                for row, score in zip(scores, true, strict=True)
            ]
        return float(np.mean(1 / np.array(ranks)))


class Finished(Exception):
    """Ends PyKEEN's training loop from a callback."""


class Referee(TrainingCallback):
    def __init__(self, stopwatch: Stopwatch) -> None:
        super().__init__()
        self.stopwatch = stopwatch

    def post_batch(self, epoch: int, batch: object, **kwargs: Any) -> None:
        if self.stopwatch.finished():
            raise Finished


def initializer(deviation: float, uniform: bool) -> Callable[[torch.Tensor], torch.Tensor]:
    if uniform:
        return partial(torch.nn.init.uniform_, a=-deviation * 3**0.5, b=deviation * 3**0.5)
    return partial(torch.nn.init.normal_, std=deviation)


def make_model(graph: Graph, settings: Settings, seed: int) -> ERModel:
    penalty = PowerSumRegularizer(weight=settings.penalty, p=settings.power)
    options = {
        "triples_factory": graph.factory(settings.inverse),
        "embedding_dim": settings.size,
        "loss": settings.loss,
        "entity_initializer": initializer(settings.deviation, settings.uniform),
        "relation_initializer": initializer(settings.relation_deviation, settings.uniform),
        "random_seed": seed,
    }
    if settings.model == "complex":
        return ComplEx(**options, regularizer=penalty, regularizer_kwargs={})
    for table in ("entity", "relation") if settings.penalty else ():
        options[f"{table}_representations_kwargs"] = {"regularizer": penalty}
    return DistMult(**options, entity_constrainer=None, regularizer=None)


def fit(graph: Graph, model: ERModel, settings: Settings, stopwatch: Stopwatch) -> None:
    factory = graph.factory(settings.inverse)
    sampler: dict[str, Any] = {"num_negs_per_pos": settings.negatives}
    if settings.inverse:  # Only objects are ever asked for.
        sampler["corruption_scheme"] = ["tail"]
    start = {"initial_accumulator_value": settings.accumulator} if settings.accumulator else {}
    sampled = partial(SLCWATrainingLoop, negative_sampler_kwargs=sampler)
    loop = (sampled if settings.negatives else LCWATrainingLoop)(
        model=model,
        triples_factory=factory,
        optimizer=settings.optimizer,
        optimizer_kwargs={"lr": settings.learning_rate, "fused": True, **start},
        automatic_memory_optimization=False,
    )
    with contextlib.suppress(Finished):
        loop.train(
            triples_factory=factory,
            num_epochs=1000,
            batch_size=settings.batch_size,
            callbacks=[Referee(stopwatch)],
            use_tqdm=False,
            pin_memory=False,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder of the three splits, as .tsv.gz")
    parser.add_argument("settings", type=json.loads, nargs="+")
    parser.add_argument("--target", type=float, required=True, help="the validation MRR")
    parser.add_argument("--max-seconds", type=float, default=600.0)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rows", type=int, default=VALIDATED, help="fewer make tuning quicker")
    args = parser.parse_args()
    torch.set_flush_denormal(True)  # As TensorFlow does.
    graph, limit, runs = read_graph(args.data), args.max_seconds, []
    ranker = QuickRanker(graph, graph.splits["valid"][: args.rows])
    for given in args.settings:
        model = make_model(graph, settings := Settings(**given), args.seed)
        torch.set_num_threads(settings.threads)
        stopwatch = Stopwatch(partial(ranker.mrr, model), args.target, limit)
        fit(graph, model, settings, stopwatch)
        runs.append({**stopwatch.result(), "settings": given})
        print(json.dumps(runs[-1]), file=sys.stderr)
        limit = min(limit, runs[-1]["seconds"])
    print(json.dumps(min(runs, key=lambda run: (not run["reached"], run["seconds"]))))


if __name__ == "__main__":
    main()
