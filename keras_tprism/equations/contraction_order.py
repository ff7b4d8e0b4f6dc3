"""The order in which an einsum's operands are contracted, and its cost."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import opt_einsum

Labels = tuple[str, ...]

_MOST_SEARCHED = 8  # For more operands opt_einsum is greedy, which can cost millions of times more.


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
    size_of = dict(sizes)
    paths = [_path(inputs, output, size_of)]
    if len(inputs) > _MOST_SEARCHED:
        paths.append(_elimination(inputs, output, size_of))
    plans = (_steps(path, inputs, output, size_of) for path in paths)
    return min(plans, key=lambda steps: sum(step.cost for step in steps))


def _steps(
    path: list[tuple], inputs: tuple[Labels, ...], output: Labels, size_of: dict[str, int]
) -> tuple[Step, ...]:
    operands, steps = list(inputs), []
    for positions in path:
        taken = tuple(operands[n] for n in positions)
        operands = [labels for n, labels in enumerate(operands) if n not in positions]
        touched = tuple(dict.fromkeys(label for labels in taken for label in labels))
        needed = set(output).union(*operands)
        kept = tuple(label for label in touched if label in needed)
        cost, size = (math.prod(size_of[label] for label in group) for group in (touched, kept))
        steps.append(Step(positions, taken, kept, cost, size))
        operands.append(kept)
    return tuple(steps)


def _elimination(inputs: tuple[Labels, ...], output: Labels, sizes: dict[str, int]) -> list[tuple]:
    """Variable elimination: again and again, joins the operands that have the index whose sum is
    the smallest tensor."""
    operands, path = [set(labels) for labels in inputs], list[tuple]()

    def entries(labels: set[str]) -> int:
        return math.prod(map(sizes.__getitem__, labels))

    def join(index: str | None) -> None:
        while (having := [n for n, x in enumerate(operands) if index in {None, *x}])[1:]:
            first, second = sorted(sorted(having, key=lambda n: entries(operands[n]))[:2])
            path.append((first, second))
            operands.append(operands.pop(second) | operands.pop(first))

    def left_by(index: str) -> int:
        return entries(set().union(*(x for x in operands if index in x)) - {index})

    summed = [label for label in sizes if label not in output]
    while summed:
        summed.remove(index := min(summed, key=left_by))
        join(index)
        operands[:] = [labels - {index} for labels in operands]
    join(None)
    return path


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
