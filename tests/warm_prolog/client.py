"""Stands in for the child: has `server.py` do its work, and ends as that does."""

import os
import socket

with socket.socket(socket.AF_UNIX) as server:
    server.connect(os.environ["WARM_PROLOG"])
    socket.send_fds(server, [os.getcwdb()], [0, 1, 2])
    os._exit(server.recv(1)[0])
