"""Runs `keras-tprism` on JAX in forks of one process, which spares each the import of Keras."""

import atexit
import ctypes
import json
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import keras_tprism_launcher
from keras_tprism.prolog import process
from keras_tprism.training import checkpoint

NEW_MOUNTS, NEW_NAME = 0x20000, 0x4000000


@dataclass(frozen=True)
class Machine:
    """A network namespace, with a name and an /etc/hosts of its own."""

    namespace: str
    name: str
    hosts: Path

    def enter(self):
        libc = ctypes.CDLL(None, use_errno=True)
        with open(f"/run/netns/{self.namespace}") as namespace:
            if libc.setns(namespace.fileno(), 0) or libc.unshare(NEW_MOUNTS | NEW_NAME):
                raise OSError(ctypes.get_errno(), "Cannot enter the namespace")
        subprocess.run(["mount", "--make-rprivate", "/"], check=True)
        subprocess.run(["mount", "--bind", self.hosts, "/etc/hosts"], check=True)
        socket.sethostname(self.name)


@dataclass(frozen=True)
class Command:
    """Args:
    signalled: What it gets when it is about to put its second checkpoint in place.
    prolog: The script that the tests' own searches run.
    """

    words: str
    folder: Path
    machine: Machine | None = None
    signalled: signal.Signals | None = None
    prolog: Path = field(default_factory=lambda: process._CHILD)

    def __call__(self):
        if self.machine:
            self.machine.enter()
        os.chdir(self.folder)
        process._CHILD = self.prolog
        for descriptor, name in ((1, "stdout"), (2, "stderr")):
            with open(name, "w") as file:
                os.dup2(file.fileno(), descriptor)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.addaudithook(self._on_event)
        checkpoint._WORK_TO_WRITING = 0  # Every round is then kept, however slow the disk.
        sys.argv[1:] = self.words.split()
        status = keras_tprism_launcher.main()
        atexit._run_exitfuncs()  # As at the end of a process of its own.
        sys.exit(status)

    def _on_event(self, event, arguments):
        renames = self.signalled and event == "os.rename"
        if renames and ".checkpoint" in str(arguments[1]) and os.path.exists(arguments[1]):
            os.kill(os.getpid(), self.signalled)


@dataclass(frozen=True)
class Ended:
    status: int
    output: str
    errors: str

    @property
    def result(self):
        assert self.status in (0, 130), self.errors
        return json.loads(self.output)


def run_together(*commands):
    forks = multiprocessing.get_context("forkserver")
    forks.set_forkserver_preload(["keras_tprism.cli"])
    children = [forks.Process(target=command) for command in commands]
    try:
        with mock.patch.dict(os.environ, KERAS_BACKEND="jax"):
            for child in children:
                child.start()
        for child in children:
            child.join(240)
        return [
            Ended(child.exitcode, *((x.folder / name).read_text() for name in ("stdout", "stderr")))
            for child, x in zip(children, commands, strict=True)
        ]
    finally:
        for child in filter(multiprocessing.process.BaseProcess.is_alive, children):
            child.kill()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]
