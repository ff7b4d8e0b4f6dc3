"""Which instances `top/3` leaves, and so which goals still have a proof.

A mask holds 1 for what is alive and 0 for the rest. It varies by candidate wherever its kind does.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

from keras import ops

from keras_tprism.runtime import reductions
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.batch import Batch, Opening
from keras_tprism.runtime.batched.combining import Segments, by_candidate
from keras_tprism.runtime.batched.schedule import LoadedTables, Schedule
from keras_tprism.runtime.batched.tables import tops_of
from keras_tprism.runtime.operands import CANDIDATE, INSTANCE, Labels, Operand, as_size

Scores = Callable[[int, int, Opening | None], Operand]  # Of a product of rivals, by instance.
_MASK = "float32"


class Survival:
    """Attributes:
    contests: The kinds that only list the rivals of a `top/3`. Their own sums are never needed.
    """

    def __init__(
        self, batch: Batch, tables: LoadedTables, schedule: Schedule, scores: Scores
    ) -> None:
        self._kinds, self._training = batch.equations.kinds, batch.training
        self._tables, self._schedule, self._scores = tables, schedule, scores
        self._strata = tables.by_kind
        self._items: dict[tuple[int, Opening | None], Array] = {}
        self._winners: dict[tuple[int, int, Opening | None], Array] = {}
        products = [product for kind in self._kinds for product in kind.products]
        self.contests = {x.factors[rivals].number for x in products for rivals, _ in tops_of(x)}

    def instances(self, kind: int, p: int, opening: Opening | None) -> Operand | None:
        """The mask of a product's instances, or None if they are all alive whatever the values."""
        if kind not in self._tables.mortal:
            return None
        opening = self._reaching(kind, opening)
        masks = self._settled(kind, p, opening) + self._calls(kind, p, self._of(kind, opening))
        return self._all(masks) if masks else None

    def _reaching(self, kind: int, opening: Opening | None) -> Opening | None:
        return opening if opening and opening.slot in self._kinds[kind].slots else None

    def _of(self, kind: int, opening: Opening | None) -> dict[int, Array]:
        """The masks of the items, for each kind that is in a recursion with this one."""
        stratum = self._strata[kind]
        return {k: self._alive(k, opening) for k in stratum.kinds if stratum.recursive}

    def _places(self, kind: int, p: int, f: int) -> Array:
        instances = self._schedule.instances[kind, p]
        return instances.children[f].places if f in instances.children else 0 * instances.ids

    def _settled(self, kind: int, p: int, opening: Opening | None) -> list[Array]:
        """The masks from a product's own choices, and from its subgoals in lower strata."""
        product, masks = self._kinds[kind].products[p], []
        for rivals, chosen in tops_of(product):
            contest = product.factors[rivals].number
            keep = product.atom(chosen).keep[0 if self._training else 1]
            own = self._tables.at(self._schedule.instances[kind, p].ids, "place", kind, p, chosen)
            places = self._starts(contest, self._places(kind, p, rivals)) + own
            masks.append(xp.take(self._won(contest, keep, opening), places))
        below = {
            factor.number: self._alive(factor.number, opening)
            for factor in product.factors
            if factor.kind == "subgoal"
            and factor.has_value
            and factor.source in self._tables.mortal
            and factor.source not in self._strata[kind].kinds
        }
        return masks + self._calls(kind, p, below)

    def _calls(self, kind: int, p: int, alive: Mapping[int, Array]) -> list[Array]:
        return [
            xp.take(alive[factor.number], self._places(kind, p, f))
            for f, factor in enumerate(self._kinds[kind].products[p].factors)
            if factor.kind == "subgoal" and factor.source in alive
        ]

    @staticmethod
    def _all(masks: list[Array]) -> Operand:
        labels = _labels(any(len(mask.shape) > 1 for mask in masks))
        first, *rest = (Operand(x, _labels(len(x.shape) > 1)).arranged(labels) for x in masks)
        for mask in rest:
            first = first * mask
        return Operand(first, labels)

    def _alive(self, kind: int, opening: Opening | None) -> Array:
        """The mask of a kind's items. In a recursion, life spreads upward until it stops."""
        opening = self._reaching(kind, opening)
        if (kind, opening) in self._items:
            return self._items[kind, opening]
        kinds = self._strata[kind].kinds
        settled = {
            k: [self._settled(k, p, opening) for p in range(len(self._kinds[k].products))]
            for k in kinds
        }

        def step(_: Array, before: list[Array]) -> tuple[Array, list[Array]]:
            known = dict(zip(kinds, before, strict=True))
            after = [self._proved(k, settled[k], known, opening) for k in kinds]
            changes = [ops.any(new > old) for new, old in zip(after, before, strict=True)]
            return ops.any(ops.stack(changes)), after

        width = [opening.ids.size(CANDIDATE)] if opening else []
        none = [ops.zeros([as_size(self._schedule.counts[k]), *width], _MASK) for k in kinds]
        state = ops.convert_to_tensor(True), none
        recursive = self._strata[kind].recursive
        _, found = xp.loop(lambda going, _: going, step, state) if recursive else step(*state)
        self._items.update({(k, opening): mask for k, mask in zip(kinds, found, strict=True)})
        return self._items[kind, opening]

    def _proved(
        self,
        kind: int,
        settled: list[list[Array]],
        known: Mapping[int, Array],
        opening: Opening | None,
    ) -> Array:
        """The mask of the items that have a living instance."""
        counts = []
        sizes = {CANDIDATE: opening.ids.size(CANDIDATE)} if opening else {}
        for p, masks in enumerate(settled):
            parents = self._schedule.instances[kind, p].parents
            ones = ops.ones([as_size(xp.length(parents))], _MASK)
            alive = self._all([ones, *masks, *self._calls(kind, p, known)])
            array = alive.spread(_labels(opening is not None), sizes)
            counts.append(xp.segment_sum(array, parents, self._schedule.counts[kind]))
        return ops.cast(sum(counts[1:], counts[0]) > 0, _MASK)

    def _starts(self, contest: int, items: Array) -> Array:
        """Where the rivals of some items start, if all lie in order of item and then of place."""
        first, *rest = (
            xp.search(self._schedule.instances[contest, p].parents, items)
            for p in range(len(self._kinds[contest].products))
        )
        return sum(rest, first)

    def _won(self, contest: int, keep: int, opening: Opening | None) -> Array:
        """The mask of the rivals, in the order of `_starts`. In a tie, the earlier one wins."""
        opening = self._reaching(contest, opening)
        if (contest, keep, opening) not in self._winners:
            parts, own = [], []
            for p in range(len(self._kinds[contest].products)):
                instances = self._schedule.instances[contest, p]
                alive = self.instances(contest, p, opening)
                parts.append((self._scores(contest, p, opening), instances.parents, alive))
                place = self._tables.at(instances.ids, "place", contest, p)
                own.append(self._starts(contest, instances.parents) + place)
            rivals = Segments.of(parts, (), self._schedule.counts[contest])
            width = xp.ints(1 if rivals.width is None else rivals.width)
            places, scores = by_candidate(xp.concat(own) * width, width), rivals.values
            best = reductions.best(
                ops.stop_gradient(scores), rivals.ids, places // width, rivals.count, keep
            )
            best = xp.take(best, xp.nonzero(xp.take(rivals.ids, best) < rivals.count - 1))
            ones = ops.ones([as_size(xp.length(best))], _MASK)
            won = xp.segment_sum(ones, xp.take(places, best), xp.length(places))
            self._winners[contest, keep, opening] = rivals.unflattened(won, ()).array
        return self._winners[contest, keep, opening]


def _labels(by_candidates: bool) -> Labels:
    return (INSTANCE, CANDIDATE) if by_candidates else (INSTANCE,)
