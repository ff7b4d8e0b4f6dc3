"""A linear recurrence in the log semiring, with a loop that is never differentiated.

One loop finds the values, and notes the power of two by which it scales each term. With those
scales the equation is ordinary arithmetic on mantissas. It is applied once more to all positions
at once, which is where the weights get their gradient. A second loop passes that gradient from
each position to those that it read.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

from keras import ops

from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.backend.scanning import Arrays, scan
from keras_tprism.runtime.operands import PART, ROW, Labels, Operand
from keras_tprism.runtime.semirings import LOG


@dataclass(frozen=True)
class Link:
    """The term `outer * sum(inner * earlier)`, where `earlier` is the value `lag` positions back.

    Attributes:
        called: The indices of `earlier`. Those that the value itself lacks are summed.
    """

    outer: Operand
    inner: Operand
    called: Labels
    lag: int


class Chain:
    """Solves `value = base + the links`.

    Args:
        base: It has every axis of the value, and `position` is one of them.
    """

    def __init__(self, base: Operand, links: list[Link], position: str, backwards: bool) -> None:
        self._position, self._links, self._backwards = position, links, backwards
        own = tuple(label for label in base.labels if label not in (ROW, position, PART))
        self._labels = (*own, ROW)  # Those of one position. Broadcasting is fastest along rows.
        self._base = self._parts(base, self._labels)
        self._called, self._wide, self._inner, self._outer = [], [], [], []
        for link in links:
            called = tuple(label for label in link.called if label != position)
            self._called.append((*called, ROW))
            self._wide.append((*(label for label in called if label not in own), *self._labels))
            self._inner.append(self._parts(link.inner, self._wide[-1]))
            self._outer.append(self._parts(link.outer, self._labels))
        self._depth = max(link.lag for link in links)

    def _parts(self, operand: Operand, labels: Labels) -> Arrays:
        """Mantissas and powers, with the positions first if they vary by position."""
        labels = (self._position,) * (self._position in operand.labels) + labels
        return list(LOG.parts(operand.arranged((*labels, PART))))

    def _summed(self, n: int) -> tuple[int, ...]:
        """The axes that a link sums over, counted from the end."""
        return tuple(range(-len(self._wide[n]), -len(self._labels)))

    def solve(self) -> Operand:
        mantissa, power, *noted = self._forward()
        proved, position = ops.not_equal(mantissa, 0), self._position

        def scale(own: Array) -> Array:
            return LOG.two_to(ops.where(proved, own - power, -1e3))

        again, shares, weights = self._base[0] * scale(self._base[1]), [], []
        for n, (earlier, own) in enumerate(zip(noted[::2], noted[1::2], strict=True)):
            shares.append(earlier * self._inner[n][0])
            weights.append(self._outer[n][0] * scale(own))
            again += weights[n] * _total(shares[n], self._summed(n))
        fixed = [ops.stop_gradient(x) for x in (mantissa, *shares, *weights)]
        (again,) = xp.with_gradient([again], lambda given: self._backward(*given, *fixed))
        return Operand(LOG.pair(again, power), (position, *self._labels, PART))

    def _forward(self) -> Arrays:
        """By position: the mantissas and powers, and for each link the scaled mantissas of
        `earlier` and the term's power."""
        given = [
            ops.stop_gradient(x)
            for parts in (self._base, *self._inner, *self._outer)
            for x in parts
        ]
        ranks = [len(x) for x in (self._labels, *self._wide, *[self._labels] * len(self._links))]
        timed = [n for n, array in enumerate(given) if len(array.shape) > ranks[n // 2]]

        def step(state: Arrays, rows: Arrays) -> tuple[Arrays, Arrays]:
            now = dict(enumerate(given)) | dict(zip(timed, rows, strict=True))
            base, *parts = [(now[n], now[n + 1]) for n in range(0, len(given), 2)]
            terms, noted = [base], []
            for n, link in enumerate(self._links):
                inner, outer, summed = parts[n], parts[len(self._links) + n], self._summed(n)
                mantissa, power = (
                    Operand(x, self._called[n]).arranged(self._wide[n])
                    for x in state[2 * link.lag - 2 : 2 * link.lag]
                )
                power = power + inner[1]
                top = xp.highest(power, axis=summed) if summed else power
                earlier = mantissa * LOG.two_to(power - top)
                terms.append((outer[0] * _total(earlier * inner[0], summed), top + outer[1]))
                noted += [earlier, terms[-1][1]]
            top = reduce(ops.maximum, (power for _, power in terms))
            scaled = [mantissa * LOG.two_to(power - top) for mantissa, power in terms]
            value = list(LOG.normal(sum(scaled[1:], scaled[0]), top))
            return value + state[:-2], value + noted

        zero = list(LOG.normal(*[ops.zeros(ops.shape(given[0])[1:], given[0].dtype)] * 2))
        rows, outputs = [given[n] for n in timed], 2 + 2 * len(self._links)
        stacks = scan(step, zero * self._depth, rows, outputs, self._backwards)
        return [ops.stop_gradient(stack) for stack in stacks]

    def _backward(self, gradient: Array, mantissa: Array, *noted: Array) -> Arrays:
        """Adds to each position's gradient what the later ones pass back. The state has that for
        the next positions, times their mantissas."""
        inverse = ops.where(ops.equal(mantissa, 0), 0, 1 / mantissa)

        def step(state: Arrays, rows: Arrays) -> tuple[Arrays, Arrays]:
            whole, pending = rows[0] + state[0] * rows[1], dict(enumerate(state[1:]))
            for n, link in enumerate(self._links):
                share, weight = rows[2 + n], rows[2 + len(self._links) + n]
                wide, called = self._wide[n], self._called[n]
                others = tuple(k for k, label in enumerate(wide) if label not in called)
                passed = _total(share * (whole * weight), others)
                passed = Operand(passed, tuple(x for x in wide if x in called)).arranged(called)
                before = pending.get(link.lag - 1)
                pending[link.lag - 1] = passed if before is None else before + passed
            return [pending[n] for n in range(self._depth)], [whole]

        zeros = [ops.zeros(ops.shape(mantissa)[1:], mantissa.dtype)] * self._depth
        return scan(step, zeros, [gradient, inverse, *noted], 1, not self._backwards)


def _total(array: Array, axes: tuple[int, ...]) -> Array:
    return ops.sum(array, axis=axes) if axes else array
