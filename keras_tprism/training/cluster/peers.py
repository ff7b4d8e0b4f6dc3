"""What the processes tell each other: small values, and that one of them has stopped."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping
from queue import SimpleQueue
from typing import TypeVar

from keras_tprism.errors import TPrismError
from keras_tprism.training.cluster.meeting import Link, Message

Value = TypeVar("Value")  # One that JSON keeps.


class Peers:
    """Every process makes the same calls, in the same order. All messages go by process 0.

    Args:
        number, count: Which process this is, and of how many.
        links: Those of a `Meeting`.
        on_loss: Is told why the run cannot go on, as soon as another process has stopped. It is
            called from a thread, since the main one may be waiting for arrays that never come.
    """

    def __init__(
        self, number: int, count: int, links: Mapping[int, Link], on_loss: Callable[[str], None]
    ) -> None:
        self.number, self.count = number, count
        self._links, self._on_loss = dict(sorted(links.items())), on_loss
        self._inboxes = {other: SimpleQueue[Message]() for other in self._links}
        self._ending, self._ended = threading.Lock(), False
        for other in links:
            threading.Thread(target=self._watch, args=(other,), daemon=True).start()

    def gather(self, value: Value) -> list[Value]:
        """The value of each process, once all have given theirs."""
        if self.number:
            self._links[0].send(value=value)
            return self._next(0)["value"]
        values = [value, *(self._next(other)["value"] for other in self._links)]
        for link in self._links.values():
            link.send(value=values)
        return values

    def first(self, value: Value) -> Value:
        """The value of process 0."""
        return self.gather(value)[0]

    def leave(self, problem: str | None = None) -> None:
        """Tells the others that this process has finished, or else why it cannot."""
        with self._ending:
            self._end(problem)

    def _end(self, problem: str | None) -> None:
        if not self._ended:
            self._ended = True
            for link in self._links.values():
                link.send(problem=problem)

    def _next(self, other: int) -> Message:
        message = self._inboxes[other].get()
        if "value" not in message:
            raise TPrismError(message["problem"] or f"Process {other} has finished too early.")
        return message

    def _watch(self, other: int) -> None:
        while "value" in (message := self._links[other].receive()):
            self._inboxes[other].put(message)
        lost = (
            f"Process {other} was killed, or its machine cannot be reached. "
            "The same commands resume the run from its last checkpoint."
        )
        problem = message.get("problem", lost)
        with self._ending:
            if problem and not self._ended:
                self._end(problem)
                self._on_loss(problem)
        for inbox in self._inboxes.values() if problem else [self._inboxes[other]]:
            inbox.put({"problem": problem})
        self._links[other].close()
