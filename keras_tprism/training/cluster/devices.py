"""Joins the JAX devices of all processes, at the addresses by which they have met."""

from __future__ import annotations

import contextlib
import socket
import threading

from keras_tprism.training.cluster.meeting import listen
from keras_tprism.training.cluster.peers import Peers

_NEVER = 10**7  # Seconds. `Peers` tells when a process is lost.


def join_devices(peers: Peers, address: str) -> None:
    """It must come before any other use of JAX."""
    import jax
    from jax.experimental.multihost_utils import sync_global_devices

    with listen(address, 0) as free:
        host, port = peers.first((address, free.getsockname()[1]))
    jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
    jax.distributed.initialize(
        f"127.0.0.1:{_relay(host, port)}",
        peers.count,
        peers.number,
        coordinator_bind_address=f"[{host}]:{port}" if ":" in host else f"{host}:{port}",
        heartbeat_timeout_seconds=_NEVER,
    )
    _exchange_arrays_at(address)
    # The first exchange waits only 30 seconds for the slowest, so it is made while all are here.
    sync_global_devices("joined")


def _exchange_arrays_at(address: str) -> None:
    """On CPUs, JAX would offer the others whatever address the machine's name has here. It has no
    public way to choose one."""
    from jax._src import distributed, xla_bridge
    from jax._src.lib import _jax
    from jax.extend.backend import register_backend_factory

    def client() -> object:
        gloo = _jax.make_gloo_tcp_collectives(distributed.global_state.client, hostname=address)
        return xla_bridge.make_cpu_client(gloo)

    register_backend_factory("cpu", client, priority=0, fail_quietly=False)


def _relay(host: str, port: int) -> int:
    """A local port that leads to JAX's service in process 0, and stays open when that ends.

    JAX aborts a process the moment that this connection closes, which leaves no time to say why.
    """
    listener = listen("127.0.0.1", 0)

    def copy(source: socket.socket, target: socket.socket) -> None:
        with contextlib.suppress(OSError):
            while data := source.recv(2**16):
                target.sendall(data)

    def serve() -> None:
        kept = []
        while True:
            near = listener.accept()[0]
            try:
                far = socket.create_connection((host, port))
            except OSError:  # The service has not started yet. JAX tries again.
                near.close()
                continue
            kept.append(near)
            for ends in ((near, far), (far, near)):
                threading.Thread(target=copy, args=ends, daemon=True).start()

    threading.Thread(target=serve, daemon=True).start()
    return listener.getsockname()[1]
