"""The bounds on a program's search, size and iteration."""

from __future__ import annotations

from dataclasses import asdict, dataclass


@dataclass(frozen=True)
class Limits:
    """Bounds for `TPrismLayer(limits=...)`. Passing one is an error that names it.

    Args:
        search_seconds: Seconds for the search of any one goal.
        search_memory: Bytes for Prolog's stacks, and as many for its tables.
        graph_size: Nodes that one search may add to the explanation graph.
        tensor_size: Entries in one weight, or in the value of one goal.
        iterations: Rounds in which cyclic equations must settle.
        tolerance: The relative change in one round below which they count as settled.
        join_size: Entries in the instances of one clause over facts, in one batch.
        attempts: Runs that `sample` may make for each draw, on average.
        choices: Random choices in one of those runs.
    """

    search_seconds: float = 30
    search_memory: int = 4 * 2**30
    graph_size: int = 20_000_000
    tensor_size: int = 2**31 - 1
    iterations: int = 10_000
    tolerance: float = 1e-6
    join_size: int = 2**28
    attempts: int = 10_000
    choices: int = 1_000_000

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if not (isinstance(value, int | float) and value > 0):
                raise ValueError(f"The limit {name} must be a positive number. Received: {value!r}")
