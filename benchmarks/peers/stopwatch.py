"""The rules of a race, which both sides keep."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable
from typing import Any

VALIDATED = 3000  # The first so many validation rows.
_NEAR, _GROWTH_NEAR, _GROWTH_FAR, _LEAST_SECONDS = 0.75, 0.06, 0.25, 0.05


class Stopwatch:
    """Counts training time alone, and validates whenever that has grown by a quarter, or by 6%
    once the MRR is near the target. Imports belong before its start, so its result says how many
    modules were imported on the clock."""

    def __init__(self, mrr: Callable[[], float], target: float, limit: float = math.inf) -> None:
        self._mrr, self._target, self._limit = mrr, target, limit
        self._seconds, self._best, self._resumed = 0.0, 0.0, time.perf_counter()
        self._imported, self._modules = 0, len(sys.modules)

    def finished(self) -> bool:
        """Whether the target is reached or the time is spent. Ask after each step."""
        lap = time.perf_counter() - self._resumed
        growth = _GROWTH_NEAR if self._best >= _NEAR * self._target else _GROWTH_FAR
        if lap >= max(growth * self._seconds, _LEAST_SECONDS):
            self._seconds += lap
            self._imported += len(sys.modules) - self._modules
            self._best = max(self._best, mrr := self._mrr())
            print(f"{self._seconds:.1f} s: MRR {mrr:.4f}", file=sys.stderr)
            self._modules, self._resumed = len(sys.modules), time.perf_counter()
        return self._best >= self._target or self._seconds >= self._limit

    def result(self) -> dict[str, Any]:
        return {
            "reached": self._best >= self._target,
            "seconds": self._seconds,
            "valid_mrr": self._best,
            "imported": self._imported,
        }
