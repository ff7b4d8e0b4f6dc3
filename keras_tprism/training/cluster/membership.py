"""A process's place in a cluster, from joining it to leaving it."""

from __future__ import annotations

import atexit
import contextlib
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import keras
from tqdm import tqdm

from keras_tprism.errors import TPrismError
from keras_tprism.training.cluster.devices import join_devices
from keras_tprism.training.cluster.meeting import Meeting, receive_all, visit
from keras_tprism.training.cluster.peers import Peers

_SECONDS_FOR_NEWS = 2


@dataclass(frozen=True)
class Cluster:
    """Where this process stands among those that train together.

    Args:
        coordinator: The `host:port` at which process 0 listens.
        processes: How many there are.
        process_id: This one's number, from 0.
    """

    coordinator: str
    processes: int
    process_id: int

    def meet(self, say: Callable[[str], None]) -> Meeting:
        """Waits for the others."""
        if not 0 <= self.process_id < self.processes:
            raise ValueError(
                f"`process_id` must be from 0 to {self.processes - 1}. Received: {self.process_id}"
            )
        parts = re.fullmatch(r"\[?(.+?)]?:(\d+)", self.coordinator)
        if not parts or not 0 < int(parts[2]) < 2**16:
            raise ValueError(f"`coordinator` must be HOST:PORT. Received: {self.coordinator}")
        host, port = parts[1], int(parts[2])
        if self.process_id == 0:
            return receive_all(host, port, self.processes, say)
        return visit(host, port, self.processes, self.process_id, say)

    @contextlib.contextmanager
    def joined(
        self, say: Callable[[str], None], describe: Callable[[Exception], str]
    ) -> Iterator[Peers]:
        """The time in which this process is a member. It must begin before any other use of JAX.

        If the block fails, the others are told why, in the words of `describe`. If another
        process stops first, this one prints the reason and exits with status 1.
        """
        if keras.backend.backend() != "jax":
            raise TPrismError("Training across processes needs KERAS_BACKEND=jax.")
        import jax

        meeting = self.meet(say)
        peers = Peers(self.process_id, self.processes, meeting.links, _stop_at_once)
        try:
            join_devices(peers, meeting.address)
            yield peers
            peers.gather(None)
            jax.distributed.shutdown()
        except KeyboardInterrupt:
            peers.leave(f"Process {self.process_id} was interrupted.")
            atexit.register(_exit, 130)
            raise
        except Exception as error:
            if not isinstance(error, TPrismError):  # It may only be the sign of another's end.
                time.sleep(_SECONDS_FOR_NEWS)
            peers.leave(f"Process {self.process_id} stopped: {describe(error)}")
            atexit.register(_exit, 1)
            raise
        peers.leave()


def _stop_at_once(problem: str) -> None:
    try:
        tqdm.write(f"error: {problem}", file=sys.stderr)
    finally:
        _exit(1)


def _exit(status: int) -> None:
    """Skips JAX's own ending, which would wait five minutes for the processes that are gone."""
    with contextlib.suppress(OSError):
        sys.stdout.flush()
        sys.stderr.flush()
    os._exit(status)
