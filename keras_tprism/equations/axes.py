"""Shape inference: axes that an index joins have one size, and keys that meet share symbols."""

from __future__ import annotations

from scipy.cluster.hierarchy import DisjointSet

from keras_tprism.logic.graph import Clause


class Axes:
    """Two partitions of the axes, by size and by vocabulary, and what is known of the sizes.

    While `guessing`, an operator's result is not known yet, so a mismatch proves nothing.
    """

    def __init__(self) -> None:
        self.guessing = False
        self.places: dict[str, tuple[str, Clause]] = {}  # An index and a clause that use an axis.
        self._by_size, self._by_symbols = DisjointSet(), DisjointSet()
        self._sizes: dict[str, tuple[int, str]] = {}

    def add(self, axis: str) -> None:
        self._by_size.add(axis)
        self._by_symbols.add(axis)

    def size(self, axis: str) -> int | None:
        self.add(axis)
        return self._sizes.get(self._by_size[axis], (None,))[0]

    def fix(self, axis: str, size: int, reason: str, clause: Clause | None = None) -> None:
        """Records that `axis` has `size`. `reason` completes "has size 3 ..."."""
        self.add(axis)
        known = self._sizes.setdefault(self._by_size[axis], (size, reason))
        self._require_equal(axis, known, (size, reason), clause)

    def join(self, axis: str, other: str, clause: Clause) -> None:
        self.share_symbols(axis, other)
        known = [self._sizes.pop(self._by_size[a], None) for a in (axis, other)]
        self._by_size.merge(axis, other)
        if known[0] and known[1]:
            self._require_equal(other, known[0], known[1], clause)
        if size := known[0] or known[1]:
            self._sizes[self._by_size[axis]] = size

    def share_symbols(self, axis: str, other: str) -> None:
        self.add(axis)
        self.add(other)
        self._by_symbols.merge(axis, other)

    def spaces(self) -> list[list[str]]:
        """The sets of axes that share a vocabulary."""
        return sorted(sorted(space) for space in self._by_symbols.subsets())

    def space(self, axis: str) -> set[str]:
        self.add(axis)
        return self._by_symbols.subset(axis)

    def peers(self, axis: str) -> set[str]:
        """The axes that have the same size."""
        self.add(axis)
        return self._by_size.subset(axis)

    def of_input(self, axis: str) -> bool:
        """Whether it has the size of an axis of a dense input."""
        return any(peer.startswith("$in(") for peer in self.peers(axis))

    def _require_equal(
        self, axis: str, one: tuple[int, str], other: tuple[int, str], clause: Clause | None
    ) -> None:
        if one[0] == other[0] or self.guessing:
            return
        index, used = next(self.places[a] for a in (axis, *self.peers(axis)) if a in self.places)
        raise (clause or used).error(
            f"shape mismatch: the index {index} has size {one[0]} {one[1]}, but {other[0]} "
            f"{other[1]}. Make the sizes agree, or use different indices."
        )
