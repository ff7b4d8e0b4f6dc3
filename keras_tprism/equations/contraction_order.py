"""The order in which an einsum's operands are contracted, and its cost."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import opt_einsum

Labels = tuple[str, ...]


@dataclass(frozen=True)
class Step:
    """Takes the operands at `positions` off the list, and appends their contraction."""

    positions: tuple[int, ...]
    inputs: tuple[Labels, ...]
    output: Labels
    cost: int  # Multiplications.
    size: int  # Entries of the result.


@lru_cache(maxsize=4096)
def plan(
    inputs: tuple[Labels, ...], output: Labels, sizes: tuple[tuple[str, int], ...]
) -> tuple[Step, ...]:
    """Pairwise steps that leave one operand, with the labels of `output` in some order."""
    size_of, operands, steps = dict(sizes), list(inputs), []
    for positions in _path(inputs, output, size_of):
        taken = tuple(operands[n] for n in positions)
        operands = [labels for n, labels in enumerate(operands) if n not in positions]
        touched = tuple(dict.fromkeys(label for labels in taken for label in labels))
        needed = set(output).union(*operands)
        kept = tuple(label for label in touched if label in needed)
        cost, size = (math.prod(size_of[label] for label in group) for group in (touched, kept))
        steps.append(Step(positions, taken, kept, cost, size))
        operands.append(kept)
    return tuple(steps)


def _path(inputs: tuple[Labels, ...], output: Labels, sizes: dict[str, int]) -> list[tuple]:
    if len(inputs) <= 2:
        return [tuple(range(len(inputs)))]
    letters = {label: opt_einsum.get_symbol(n) for n, label in enumerate(sizes)}
    spelled = ["".join(letters[label] for label in labels) for labels in (*inputs, output)]
    shapes = [tuple(sizes[label] for label in labels) for labels in inputs]
    path, _ = opt_einsum.contract_path(
        ",".join(spelled[:-1]) + "->" + spelled[-1],
        *shapes,
        shapes=True,
        optimize="optimal" if len(inputs) <= 5 else "auto",
    )
    pairs: list[tuple] = []
    count = len(inputs)
    for positions in path:
        # opt_einsum takes several operands at once where the order makes no difference.
        rest = sorted(positions)
        while len(rest) > 2:
            pairs.append((rest[-2], rest[-1]))
            count -= 1
            rest = [*rest[:-2], count - 1]
        pairs.append(tuple(rest))
        count -= len(rest) - 1
    return pairs
