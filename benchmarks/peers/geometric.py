"""The graph networks of `networks.py` in PyTorch Geometric, which it imports as a module."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from torch import nn
from torch.nn import functional
from torch_geometric.data import Batch, Data
from torch_geometric.nn import GATConv, GCNConv, GINConv, global_add_pool


class Convolution(nn.Module):
    def __init__(self, features: int) -> None:
        super().__init__()
        self.first, self.second = GCNConv(features, 32, cached=True), GCNConv(32, 7, cached=True)

    def forward(self, x: torch.Tensor, edges: torch.Tensor) -> torch.Tensor:
        return self.second(functional.dropout(self.first(x, edges).relu(), 0.8), edges)


class Attention(nn.Module):
    def __init__(self, features: int) -> None:
        super().__init__()
        self.first, self.second = GATConv(features, 8, 8, dropout=0.6), GATConv(64, 7, dropout=0.6)

    def forward(self, x: torch.Tensor, edges: torch.Tensor) -> torch.Tensor:
        return self.second(functional.dropout(functional.elu(self.first(x, edges)), 0.6), edges)


def cora_step(
    name: str,
    edges: pd.DataFrame,
    words: pd.DataFrame,
    papers: np.ndarray,
    topics: np.ndarray,
    dropout: float,
) -> Callable[[], float]:
    """A training step on the whole graph, with the loss of some papers.

    The features are a dense matrix, as in its own examples, and lose a share `dropout` of entries.
    """
    x = torch.zeros(*(words.max() + 1))
    x[tuple(torch.tensor(words.to_numpy().T))] = 1
    x = functional.normalize(x, p=1)
    index, rows, labels = map(torch.tensor, (edges.to_numpy().T.copy(), papers, topics))
    network = {"gcn": Convolution, "gat": Attention}[name](x.shape[1])
    optimizer = torch.optim.Adam(network.parameters(), 0.01, weight_decay=5e-4)

    def step() -> float:
        optimizer.zero_grad()
        logits = network(functional.dropout(x, dropout), index)
        loss = functional.cross_entropy(logits[rows], labels)
        loss.backward()
        optimizer.step()
        return loss.item()

    return step


class Isomorphism(nn.Module):
    """GIN, with a perceptron and batch normalisation after each sum."""

    def __init__(self, elements: int, width: int = 32, depth: int = 3) -> None:
        super().__init__()
        self.rounds = nn.ModuleList(
            GINConv(
                nn.Sequential(
                    *(nn.Linear(size, width), nn.BatchNorm1d(width), nn.ReLU()),
                    *(nn.Linear(width, width), nn.ReLU()),
                )
            )
            for size in [elements] + [width] * (depth - 1)
        )
        self.head = nn.Sequential(
            nn.Linear(width, width), nn.ReLU(), nn.Dropout(0.5), nn.Linear(width, 1)
        )

    def forward(self, batch: Batch) -> torch.Tensor:
        x = batch.x
        for convolution in self.rounds:
            x = convolution(x, batch.edge_index)
        return self.head(global_add_pool(x, batch.batch))[:, 0]


def molecule_graphs(atoms: pd.DataFrame, bonds: pd.DataFrame, labels: pd.DataFrame) -> list[Data]:
    graphs, elements = [], pd.get_dummies(atoms["element"]).astype("float32")
    for molecule, label in labels.to_numpy():
        own = atoms["molecule"] == molecule
        names = pd.Index(atoms["atom"][own])
        inside = bonds[bonds["atom"].isin(names)]
        ends = np.stack([names.get_indexer(inside[end]) for end in ("atom", "other")])
        x = torch.tensor(elements[own].to_numpy())
        graphs.append(Data(x, torch.tensor(ends), y=torch.tensor([float(label)])))
    return graphs


def molecule_accuracy(graphs: list[Data], test: np.ndarray, epochs: int, seed: int) -> float:
    """Trains on the graphs that the mask `test` leaves, in batches of 32, and tests on the rest."""
    torch.manual_seed(seed)
    network, train = Isomorphism(graphs[0].num_features), np.flatnonzero(~test)
    optimizer = torch.optim.Adam(network.parameters(), 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
    for _ in range(epochs):
        for rows in torch.randperm(len(train)).split(32):
            batch = Batch.from_data_list([graphs[train[row]] for row in rows])
            optimizer.zero_grad()
            functional.binary_cross_entropy_with_logits(network(batch), batch.y).backward()
            optimizer.step()
        schedule.step()
    batch = Batch.from_data_list([graphs[row] for row in np.flatnonzero(test)])
    return ((network.eval()(batch) > 0) == (batch.y > 0)).float().mean().item()
