"""PyKEEN's side of the DistMult benchmarks.

Run it with the Python of the environment that `requirements.txt` describes. Each sub-command
prints one line of JSON on standard output; progress goes to standard error.

    python pykeen_distmult.py train DATA --target 0.82
    python pykeen_distmult.py tune DATA
    python pykeen_distmult.py rank DATA weights.npz --rows 500

`DATA` is a folder that holds `train.tsv.gz`, `valid.tsv.gz` and `test.tsv.gz`.
"""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import gzip
import json
import resource
import sys
import time
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pykeen
import torch
from pykeen.evaluation import RankBasedEvaluator
from pykeen.losses import MarginRankingLoss
from pykeen.models import DistMult
from pykeen.regularizers import LpRegularizer, PowerSumRegularizer
from pykeen.training import SLCWATrainingLoop
from pykeen.training.callbacks import TrainingCallback
from pykeen.triples import CoreTriplesFactory

SPLITS = ("train", "valid", "test")
RANKING_CHUNK = 250


@dataclasses.dataclass(frozen=True)
class Settings:
    """One way to train. The defaults are those of `GRID` that reach MRR 0.82 soonest on WN18.

    Args:
        batch_size: Triples in a step.
        negatives: Corrupted triples for each true one.
        learning_rate: The optimizer's learning rate.
        deviation: The deviation of the initial weights; 0 keeps PyKEEN's initializers.
        l2: The weight of the mean squared norm of the entities and relations looked up.
        unit_norm: Whether to keep PyKEEN's constraint that entities have norm 1.
        relation_penalty: The weight of PyKEEN's regularizer of relations, whose default is 0.1.
        weight_decay: The optimizer's L2 penalty on whole tables.
        margin: The margin of the hinge loss.
        optimizer: `"adagrad"` or `"adam"`, in PyTorch's fused form.
    """

    batch_size: int = 4096
    negatives: int = 4
    learning_rate: float = 0.15
    deviation: float = 0.1
    l2: float = 0.004
    unit_norm: bool = False
    relation_penalty: float = 0.0
    weight_decay: float = 0.0
    margin: float = 1.0
    optimizer: str = "adagrad"


GRID = (
    Settings(),
    Settings(4096, 8, 0.05, 0.0, 0.0, unit_norm=True, relation_penalty=0.1),
    Settings(4096, 8, 0.05, 0.0, 0.0, unit_norm=True),
    Settings(8192, 2, 0.05, 0.0, 0.0, unit_norm=True),
    Settings(4096, 8, 0.05, 0.0, 0.0),
    Settings(4096, 8, 0.05, 0.001, 0.0),
    Settings(8192, 2, 0.15, 0.1, 0.0, weight_decay=2e-7),
    Settings(4096, 4, 0.1, 0.1, 0.002),
    Settings(8192, 2, 0.2, 0.1, 0.003),
    Settings(8192, 1, 0.2, 0.1, 0.003),
    Settings(4096, 2, 0.15, 0.1, 0.003),
    Settings(16384, 1, 0.15, 0.03, 0.002),
    Settings(4096, 2, 0.2, 0.2, 0.003),
    Settings(8192, 2, 0.2, 0.2, 0.005),
    Settings(4096, 4, 0.2, 0.2, 0.005),
    Settings(8192, 1, 0.2, 0.2, 0.005),
    Settings(8192, 2, 0.12, 0.1, 0.004),
    Settings(8192, 3, 0.15, 0.1, 0.004),
)


@dataclasses.dataclass(frozen=True)
class Graph:
    """The three splits of a knowledge graph, as `(rows, 3)` tensors of ids."""

    splits: dict[str, torch.Tensor]
    entities: int
    relations: int

    def factory(self) -> CoreTriplesFactory:
        """Returns the training split in the form that PyKEEN takes."""
        return CoreTriplesFactory(self.splits["train"], self.entities, self.relations)


def read_graph(
    folder: Path, entity_names: Sequence[str] = (), relation_names: Sequence[str] = ()
) -> Graph:
    """Reads a graph, numbering symbols by the given names, or else in sorted order."""
    rows = {}
    for split in SPLITS:
        with gzip.open(folder / f"{split}.tsv.gz", "rt", encoding="utf-8") as lines:
            rows[split] = [line.rstrip("\n").split("\t") for line in lines]
    triples = [row for split in SPLITS for row in rows[split]]
    entity_names = entity_names or sorted({name for s, _, o in triples for name in (s, o)})
    relation_names = relation_names or sorted({r for _, r, _ in triples})
    entity = {name: number for number, name in enumerate(entity_names)}
    relation = {name: number for number, name in enumerate(relation_names)}
    splits = {
        split: torch.tensor([(entity[s], relation[r], entity[o]) for s, r, o in rows[split]])
        for split in SPLITS
    }
    return Graph(splits, len(entity), len(relation))


class QuickRanker:
    """The filtered MRR of both sides of one split, by matrix products, with ties at mean rank."""

    def __init__(self, graph: Graph, split: str) -> None:
        objects, subjects = defaultdict(list), defaultdict(list)
        for s, r, o in torch.cat(list(graph.splits.values())).tolist():
            objects[s, r].append(o)
            subjects[o, r].append(s)
        self.chunks = []
        for known, columns in ((objects, [0, 1, 2]), (subjects, [2, 1, 0])):
            for queries in graph.splits[split][:, columns].split(RANKING_CHUNK):
                masked = [
                    (row, answer)
                    for row, (given, r, _) in enumerate(queries.tolist())
                    for answer in known[given, r]
                ]
                self.chunks.append((queries.T.numpy(), np.array(masked).T))

    @torch.no_grad()
    def mrr(self, model: DistMult) -> float:
        """Returns the MRR of the model's present weights."""
        entities, relations = (table.numpy() for table in tables_of(model))
        ranks = []
        for (given, relation, answer), (rows, columns) in self.chunks:
            scores = (entities[given] * relations[relation]) @ entities.T
            true = scores[np.arange(len(scores)), answer][:, None]
            if not np.isfinite(true).all():
                return 0.0
            scores[rows, columns] = -np.inf
            ranks += [
                1 + (np.count_nonzero(row > score) + np.count_nonzero(row >= score)) / 2
                for row, score in zip(scores, true, strict=True)
            ]
        return float(np.mean(1 / np.array(ranks)))


def tables_of(model: DistMult) -> list[torch.Tensor]:
    """Returns the entity and relation tables, sharing the model's memory."""
    representations = (model.entity_representations[0], model.relation_representations[0])
    return [next(each.parameters()).detach() for each in representations]


class StopTraining(Exception):
    """Ends PyKEEN's training loop from a callback."""


class Stopwatch(TrainingCallback):
    """Counts training time alone, and stops at the target MRR or when the time is spent."""

    def __init__(self, ranker: QuickRanker, target: float, max_seconds: float) -> None:
        super().__init__()
        self.ranker, self.target, self.max_seconds = ranker, target, max_seconds
        self.seconds = 0.0
        self.history: list[dict[str, float]] = []
        self.resumed = time.perf_counter()

    def post_epoch(self, epoch: int, epoch_loss: float, **kwargs: Any) -> None:
        self.seconds += time.perf_counter() - self.resumed
        mrr = self.ranker.mrr(self.model)
        self.history.append({"epoch": epoch, "seconds": self.seconds, "valid_mrr": mrr})
        print(f"epoch {epoch}: {self.seconds:.1f} s, MRR {mrr:.4f}", file=sys.stderr)
        if mrr >= self.target or self.seconds >= self.max_seconds:
            raise StopTraining
        self.resumed = time.perf_counter()


def make_model(graph: Graph, settings: Settings, dimensions: int, seed: int) -> DistMult:
    """Returns PyKEEN's DistMult with fresh weights."""
    options: dict[str, Any] = {"regularizer": None}
    if settings.relation_penalty:
        options["regularizer"] = LpRegularizer(weight=settings.relation_penalty, normalize=True)
    if settings.l2:
        for kind in ("entity", "relation"):
            penalty = PowerSumRegularizer(weight=settings.l2, p=2.0)
            options[f"{kind}_representations_kwargs"] = {"regularizer": penalty}
    if not settings.unit_norm:
        options["entity_constrainer"] = None
    if settings.deviation:
        options["entity_initializer"] = options["relation_initializer"] = lambda table: (
            torch.nn.init.normal_(table, std=settings.deviation)
        )
    return DistMult(
        triples_factory=graph.factory(),
        embedding_dim=dimensions,
        loss=MarginRankingLoss(margin=settings.margin),
        random_seed=seed,
        **options,
    )


def fit(
    graph: Graph, ranker: QuickRanker, settings: Settings, args: argparse.Namespace, limit: float
) -> tuple[DistMult, dict[str, Any]]:
    """Trains until the validation MRR reaches the target, or for `limit` seconds."""
    model = make_model(graph, settings, args.dimensions, args.seed)
    optimizer = {"adagrad": torch.optim.Adagrad, "adam": torch.optim.Adam}[settings.optimizer]
    loop = SLCWATrainingLoop(
        model=model,
        triples_factory=graph.factory(),
        optimizer=optimizer,
        optimizer_kwargs={
            "lr": settings.learning_rate,
            "weight_decay": settings.weight_decay,
            "fused": True,
        },
        negative_sampler_kwargs={"num_negs_per_pos": settings.negatives},
        automatic_memory_optimization=False,
    )
    stopwatch = Stopwatch(ranker, args.target, limit)
    with contextlib.suppress(StopTraining):
        loop.train(
            triples_factory=graph.factory(),
            num_epochs=args.max_epochs,
            batch_size=settings.batch_size,
            callbacks=[stopwatch],
            use_tqdm=False,
            pin_memory=False,
        )
    last = stopwatch.history[-1]
    return model, {
        "settings": dataclasses.asdict(settings),
        "reached": last["valid_mrr"] >= args.target,
        "seconds": last["seconds"],
        "epochs": last["epoch"],
        "valid_mrr": last["valid_mrr"],
        "history": stopwatch.history,
    }


def train(args: argparse.Namespace) -> dict[str, Any]:
    """Times training to a target validation MRR."""
    graph = read_graph(args.data)
    settings = Settings(**args.settings)
    model, result = fit(graph, QuickRanker(graph, "valid"), settings, args, args.max_seconds)
    return {**result, "test_mrr": QuickRanker(graph, "test").mrr(model)}


def tune(args: argparse.Namespace) -> dict[str, Any]:
    """Tries each setting of the grid on the validation split, for as long as it can still win."""
    graph = read_graph(args.data)
    ranker = QuickRanker(graph, "valid")
    trials, best, limit = [], None, args.max_seconds
    for settings in [Settings(**each) for each in args.grid] if args.grid else GRID:
        print(settings, file=sys.stderr)
        _, trial = fit(graph, ranker, settings, args, limit)
        trials.append(trial)
        if trial["reached"] and (best is None or trial["seconds"] < best["seconds"]):
            best, limit = trial, trial["seconds"]
    return {"best": best, "trials": trials}


def rank(args: argparse.Namespace) -> dict[str, Any]:
    """Times PyKEEN's own evaluator on given weights."""
    with np.load(args.weights) as saved:
        weights = [torch.from_numpy(saved[key]) for key in ("entities", "relations")]
        names = [saved[key].astype(str).tolist() for key in ("entity_names", "relation_names")]
    graph = read_graph(args.data, *names)
    model = make_model(graph, Settings(l2=0.0), weights[0].shape[1], seed=0)
    for table, values in zip(tables_of(model), weights, strict=True):
        table.copy_(values)
    triples = graph.splits["test"][: args.rows]
    started = time.perf_counter()
    metrics = RankBasedEvaluator(filtered=True).evaluate(
        model,
        triples,
        batch_size=args.batch_size,
        additional_filter_triples=list(graph.splits.values()),
        use_tqdm=False,
    )
    result: dict[str, Any] = {
        "seconds": time.perf_counter() - started,
        "rows": len(triples),
        "batch_size": args.batch_size,
    }
    keys = {"mrr": "inverse_harmonic_mean_rank", "mean_rank": "arithmetic_mean_rank"}
    keys |= {f"hits@{k}": f"hits_at_{k}" for k in (1, 3, 10)}
    for side in ("head", "tail", "both"):
        result[side] = {
            name: float(metrics.get_metric(f"{side}.realistic.{key}")) for name, key in keys.items()
        }
    return result


def parse_arguments() -> argparse.Namespace:
    """Reads the command line."""
    parser = argparse.ArgumentParser(description="PyKEEN's side of the DistMult benchmarks.")
    commands = parser.add_subparsers(required=True)
    for run in (train, tune, rank):
        command = commands.add_parser(run.__name__, help=run.__doc__)
        command.set_defaults(run=run)
        command.add_argument("data", type=Path, help="the folder of the three splits")
        if run is rank:
            command.add_argument("weights", type=Path, help="an .npz of weights and names")
            command.add_argument("--rows", type=int, help="rank only the first test rows")
            command.add_argument("--batch-size", type=int, default=8)
            continue
        command.add_argument("--target", type=float, default=0.82, help="the validation MRR")
        command.add_argument("--dimensions", type=int, default=256)
        command.add_argument("--max-epochs", type=int, default=100)
        command.add_argument("--max-seconds", type=float, default=120.0)
        command.add_argument("--seed", type=int, default=0)
        if run is train:
            command.add_argument("--settings", type=json.loads, default={}, help="a JSON object")
        else:
            command.add_argument("--grid", type=json.loads, help="a JSON list of settings")
    return parser.parse_args()


def own_peak_bytes() -> int:
    """The most memory held. On Linux, `ru_maxrss` would start from the size of the parent."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def main() -> None:
    """Runs a sub-command and prints its result."""
    args = parse_arguments()
    result = args.run(args)
    result["peak_gigabytes"] = own_peak_bytes() / 1e9
    result["versions"] = {"pykeen": pykeen.get_version(), "torch": torch.__version__}
    print(json.dumps(result))


if __name__ == "__main__":
    main()
