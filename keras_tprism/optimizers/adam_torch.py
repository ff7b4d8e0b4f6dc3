"""Adam's arithmetic in PyTorch's own kernel, which passes over the rows only once."""

from __future__ import annotations

import math

import torch
from torch.optim.adam import adam

from keras_tprism.runtime.arrays import Array

AVAILABLE = torch.__version__ >= "2.4"  # An older one has the kernel only for a GPU.


def rule(
    gradient: Array,
    state: list[Array],
    rate: float,
    done: int,
    betas: tuple[float, float],
    epsilon: float,
) -> tuple[Array, list[Array]]:
    """The step to subtract after `done` others, and the `state`, which it overwrites. The kernel
    reads every array as if it were contiguous."""
    step = torch.zeros_like(gradient)
    adam(
        [step],
        [gradient],
        state[:1],
        state[1:2],
        state[2:],
        [torch.tensor(done, dtype=torch.float32, device=step.device)],
        fused=True,
        amsgrad=bool(state[2:]),
        beta1=betas[0],
        beta2=betas[1],
        lr=-rate,
        weight_decay=0.0,
        eps=epsilon / math.sqrt(1 - betas[1] ** (done + 1)),  # Keras adds it before correcting.
        maximize=False,
    )
    return step, state
