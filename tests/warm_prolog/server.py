"""Loads SWI-Prolog and our modules once, and forks for each search: `server.py CHILD`.

Loading is most of a small search, and the tests make thousands. Each fork runs the real
child script, with the folder and the streams of the `client.py` that stands in for it.
"""

import os
import runpy
import socket
import socketserver
import sys
from pathlib import Path

from pyswip import Prolog

CHILD = Path(sys.argv[1])
AUTOLOADED = "[apply, error, lists, ordsets, yall]"  # Every search would load these.


class Server(socketserver.ForkingMixIn, socketserver.UnixStreamServer):
    timeout = 1


class Search(socketserver.BaseRequestHandler):
    def handle(self):
        folder, streams, _, _ = socket.recv_fds(self.request, 4096, 3)
        if searcher := os.fork():
            status = os.waitstatus_to_exitcode(os.waitpid(searcher, 0)[1])
            self.request.sendall(bytes([status % 256]))
            return
        os.chdir(folder)
        for number, stream in enumerate(streams):
            os.dup2(stream, number)
        run("working_directory(_, '.'), set_prolog_gc_thread(true)")
        runpy.run_path(str(CHILD), run_name="__main__")


def run(goal):
    assert list(Prolog.query(goal, maxresult=1)), goal


parent, codes = os.getppid(), [ord(x) for x in str(CHILD.with_name("main.pl"))]
run("set_prolog_gc_thread(false)")  # No thread survives a fork.
run(f"atom_codes(File, {codes}), load_files(File, [])")
run(f"forall(member(Name, {AUTOLOADED}), use_module(library(Name), []))")
with Server(os.environ["WARM_PROLOG"], Search) as server:
    print("ready", flush=True)
    while os.getppid() == parent:
        server.handle_request()
