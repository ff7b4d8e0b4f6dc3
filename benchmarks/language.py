"""The speed and memory of programs with networks, facts, cycles and recursion.

    python benchmarks/language.py all --data DATA --peers PYTHON
    python benchmarks/language.py perceptron

Each sub-command prints one line of JSON. Times are medians of interleaved runs. Memory is measured
in fresh processes, in gigabytes.
"""

from __future__ import annotations

import language_graphs as graphs
import language_networks as networks
import language_search as search
from measure import run_command

COMMANDS = {
    "perceptron": networks.perceptron,
    "addition": networks.addition,
    "digits": networks.digits,
    "convolution": graphs.convolution,
    "closure": graphs.closure,
    "search": search.growth,
    "sequences": search.sequences,
    "step": search.step,
}


if __name__ == "__main__":
    peers = "the Python of peers/requirements.txt, for addition"
    run_command(__doc__, COMMANDS, data="holds mnist/ and wn18rr/", peers=peers)
