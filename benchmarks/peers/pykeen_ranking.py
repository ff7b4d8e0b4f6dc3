"""Graphs as PyKEEN takes them, and the time of its evaluator on given DistMult weights.

    python pykeen_ranking.py DATA weights.npz --rows 500

Run it with the Python of the environment that `requirements.txt` describes. `DATA` is a folder
that holds `train.tsv.gz`, `valid.tsv.gz` and `test.tsv.gz`. It prints one line of JSON.
"""

from __future__ import annotations

import argparse
import dataclasses
import gzip
import json
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pykeen.evaluation import RankBasedEvaluator
from pykeen.models import DistMult, ERModel
from pykeen.triples import CoreTriplesFactory

SPLITS = ("train", "valid", "test")


@dataclasses.dataclass(frozen=True)
class Graph:
    """The three splits of a knowledge graph, as `(rows, 3)` tensors of ids."""

    splits: dict[str, torch.Tensor]
    entities: int
    relations: int

    def factory(self, inverse: bool = False) -> CoreTriplesFactory:
        """The training split. With `inverse`, relation `r` becomes `2r`, and its inverse `2r+1`."""
        return CoreTriplesFactory(self.splits["train"], self.entities, self.relations, inverse)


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


def tables_of(model: ERModel) -> list[torch.Tensor]:
    """The entity and relation tables, as real numbers that share the model's memory."""
    representations = (model.entity_representations[0], model.relation_representations[0])
    return [next(each.parameters()).detach() for each in representations]


def rank(args: argparse.Namespace) -> dict[str, Any]:
    with np.load(args.weights) as saved:
        weights = [torch.from_numpy(saved[key]) for key in ("entities", "relations")]
        names = [saved[key].astype(str).tolist() for key in ("entity_names", "relation_names")]
    graph = read_graph(args.data, *names)
    model = DistMult(
        triples_factory=graph.factory(),
        embedding_dim=weights[0].shape[1],
        entity_constrainer=None,
        regularizer=None,
        random_seed=0,
    )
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
    result: dict[str, Any] = {"seconds": time.perf_counter() - started, "rows": len(triples)}
    keys = {"mrr": "inverse_harmonic_mean_rank", "mean_rank": "arithmetic_mean_rank"}
    keys |= {f"hits@{k}": f"hits_at_{k}" for k in (1, 3, 10)}
    for side in ("head", "tail", "both"):
        result[side] = {
            name: float(metrics.get_metric(f"{side}.realistic.{key}")) for name, key in keys.items()
        }
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder of the three splits")
    parser.add_argument("weights", type=Path, help="an .npz of weights and names")
    parser.add_argument("--rows", type=int, help="rank only the first test rows")
    parser.add_argument("--batch-size", type=int, default=8)
    print(json.dumps(rank(parser.parse_args())))


if __name__ == "__main__":
    main()
