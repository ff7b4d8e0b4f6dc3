"""Adam's arithmetic in PyTorch's own kernel, which passes over the rows only once."""

from __future__ import annotations

import math

import torch
from torch.optim.adam import adam

from keras_tprism.runtime.backend import sparse_rows

AVAILABLE = torch.__version__ >= "2.4"  # An older one has the kernel only for a GPU.


def update(
    block: sparse_rows.Rows,
    variables: list[sparse_rows.Variable],
    rate: float,
    decay: float,
    done: int,
    betas: tuple[float, float],
    epsilon: float,
) -> None:
    """Takes a step, after `done` others, on distinct rows of a table and its slots. The kernel
    reads every array as if it were contiguous."""
    copies = [sparse_rows.read(variable, block.indices) for variable in variables]
    rows, momentum, velocity, *largest = copies
    if decay:
        rows.sub_(rows, alpha=decay)
    adam(
        [rows],
        [block.values],
        [momentum],
        [velocity],
        largest,
        [torch.tensor(done, dtype=torch.float32, device=rows.device)],
        fused=True,
        amsgrad=bool(largest),
        beta1=betas[0],
        beta2=betas[1],
        lr=rate,
        weight_decay=0.0,
        eps=epsilon / math.sqrt(1 - betas[1] ** (done + 1)),  # Keras adds it before correcting.
        maximize=False,
    )
    for variable, values in zip(variables, copies, strict=True):
        sparse_rows.write(variable, block.indices, values)
