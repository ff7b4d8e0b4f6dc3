"""How the processes find each other: process 0 listens, and each of the others connects to it."""

from __future__ import annotations

import contextlib
import ipaddress
import json
import os
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from keras_tprism.errors import TPrismError

Message: TypeAlias = dict[str, Any]  # Of JSON.

SECONDS_TO_MEET = 300
_SECONDS_TO_GREET = 5
# The kernel answers these probes, so a process that is only busy is never taken for lost.
_LOST_AFTER_A_MINUTE = {
    "TCP_KEEPIDLE": 10,
    "TCP_KEEPINTVL": 10,
    "TCP_KEEPCNT": 5,
    "TCP_USER_TIMEOUT": 60_000,
}


class Link:
    """A connection that carries lines of JSON.

    Attributes:
        here, there: The addresses of its two ends.
    """

    def __init__(self, connection: socket.socket) -> None:
        connection.settimeout(None)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _LOST_AFTER_A_MINUTE.items():
            if hasattr(socket, name):
                connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
        self._socket, self._lines = connection, connection.makefile("rb")
        self.here = _plain(connection.getsockname()[0])
        self.there = _plain(connection.getpeername()[0])

    def send(self, **message: object) -> None:
        """A broken connection shows in `receive`."""
        with contextlib.suppress(OSError):
            self._socket.sendall(json.dumps(message).encode() + b"\n")

    def receive(self, seconds: float | None = None) -> Message:
        """The next message. It is empty if the other end is gone, or sent something else."""
        try:
            self._socket.settimeout(seconds)
            message = json.loads(self._lines.readline())
        except (OSError, ValueError):
            return {}
        return message if isinstance(message, dict) else {}

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)  # It wakes a thread that is reading.
        self._lines.close()
        self._socket.close()


@dataclass(frozen=True)
class Meeting:
    """Attributes:
    links: By process. Process 0 has one to each of the others, and they have one to it.
    address: This process's address, as the others can reach it.
    """

    links: dict[int, Link]
    address: str


def receive_all(host: str, port: int, processes: int, say: Callable[[str], None]) -> Meeting:
    """Waits, as process 0, until all the others have connected."""
    links: dict[int, Link] = {}
    deadline = time.monotonic() + SECONDS_TO_MEET
    with _listener(host, port) as listener:
        bound = listener.getsockname()[0]
        where = "every interface" if ipaddress.ip_address(bound).is_unspecified else bound
        say(f"Waiting for the other processes at port {port} of {where}.")
        while missing := sorted(set(range(1, processes)) - set(links)):
            try:
                listener.settimeout(max(deadline - time.monotonic(), 0.01))
                link = Link(listener.accept()[0])
            except TimeoutError:
                absent = " and ".join(f"process {number}" for number in missing)
                raise _refusal(
                    f"After {SECONDS_TO_MEET} s, {absent} had not connected to {host}:{port}.",
                    *links.values(),
                ) from None
            except OSError:  # It has hung up already.
                continue
            greeting = link.receive(_SECONDS_TO_GREET)
            if set(greeting) != {"process", "processes"}:  # Such as a probe of the port.
                link.close()
            elif problem := _misfit(greeting, processes, missing):
                raise _refusal(problem, link, *links.values())
            else:
                links[greeting["process"]] = link
    # A process beside this one may have come by loopback, where those elsewhere cannot find it.
    home = min((link.here for link in links.values()), key=_is_loopback, default="127.0.0.1")
    for link in links.values():
        link.send(address=home if _is_loopback(link.there) else link.there)
    return Meeting(links, home)


def visit(host: str, port: int, processes: int, number: int, say: Callable[[str], None]) -> Meeting:
    """Connects to process 0, and waits until all the others have."""
    say(f"Waiting for process 0 at {host}:{port}.")
    deadline = time.monotonic() + SECONDS_TO_MEET
    while True:
        try:
            link = Link(socket.create_connection((host, port), _SECONDS_TO_GREET))
            break
        except OSError as error:
            if time.monotonic() > deadline:
                raise TPrismError(
                    f"Process 0 did not answer at {host}:{port} in {SECONDS_TO_MEET} seconds: "
                    f"{error.strerror or error}. Check that it runs, and any firewall."
                ) from None
            time.sleep(0.2)
    link.send(process=number, processes=processes)
    answer = link.receive(2 * SECONDS_TO_MEET)
    if "address" not in answer:
        link.close()
        gone = f"Process 0 has stopped, or what listens at {host}:{port} is something else."
        raise TPrismError(answer.get("problem", gone))
    return Meeting({0: link}, answer["address"])


def listening_address(host: str) -> str | None:
    """Where to listen for those who connect to `host`. None stands for every interface.

    Debian gives a machine's own name the address 127.0.1.1. Which of its addresses the name has
    on other machines cannot be known here.
    """
    found = sorted(socket.getaddrinfo(host, None, type=socket.SOCK_STREAM))  # IPv4 comes first.
    addresses = [str(entry[4][0]) for entry in found]
    if host == "localhost" or host in addresses:
        return addresses[0]
    return next((address for address in addresses if not _is_loopback(address)), None)


def listen(address: str | None, port: int) -> socket.socket:
    both = address is None and socket.has_dualstack_ipv6()
    family = socket.AF_INET6 if both or ":" in (address or "") else socket.AF_INET
    return socket.create_server((address or "", port), family=family, dualstack_ipv6=both)


def _listener(host: str, port: int) -> socket.socket:
    try:
        return listen(listening_address(host), port)
    except OSError as error:
        reason = (
            error.strerror if isinstance(error, socket.gaierror) else os.strerror(error.errno or 0)
        )
        raise TPrismError(
            f"Cannot listen at {host}:{port}: {reason}. `coordinator` must name the machine of "
            "process 0, and a free port. Only one process may have the `process_id` 0."
        ) from None


def _misfit(greeting: Message, processes: int, missing: list[int]) -> str | None:
    number, count = greeting["process"], greeting["processes"]
    if count != processes:
        return f"Process {number} expects {count} processes, and process 0 expects {processes}."
    return None if number in missing else f"Two processes have the `process_id` {number}."


def _refusal(problem: str, *links: Link) -> TPrismError:
    for link in links:
        link.send(problem=problem)
        link.close()
    return TPrismError(problem)


def _plain(address: str) -> str:
    """An IPv4 address as such, even if it came by an IPv6 socket."""
    return str(getattr(ipaddress.ip_address(address), "ipv4_mapped", None) or address)


def _is_loopback(address: str) -> bool:
    return ipaddress.ip_address(address).is_loopback
