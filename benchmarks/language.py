"""The speed and memory of programs with networks, facts, cycles and recursion.

    python benchmarks/language.py all --data DATA --peers PYTHON
    python benchmarks/language.py perceptron

Each sub-command prints one line of JSON. Times are medians of interleaved runs. Memory is measured
in fresh processes, in gigabytes.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys

import language_graphs as graphs
import language_networks as networks
import language_search as search
from measure import report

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


def main() -> None:
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    options = argparse.ArgumentParser(add_help=False)
    options.add_argument(
        "--data", default=os.environ.get("KERAS_TPRISM_DATA"), help="holds mnist/ and wn18rr/"
    )
    options.add_argument("--peers", help="the Python of peers/requirements.txt, for addition")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("all", parents=[options], help="Each of these in a process of its own.")
    for name, function in COMMANDS.items():
        commands.add_parser(name, parents=[options], help=(function.__doc__ or "").splitlines()[0])
    args = parser.parse_args()
    if args.command in ("all", "addition") and not (args.peers and args.data):
        parser.error("the comparison with DeepProbLog needs --peers and --data")
    if args.data:
        os.environ["KERAS_TPRISM_DATA"] = args.data

    if args.command == "all":
        for name in COMMANDS:
            subprocess.run([sys.executable, __file__, name, *sys.argv[2:]], check=True)
    else:
        given = (args.data, args.peers) if args.command == "addition" else ()
        report(benchmark=args.command, **COMMANDS[args.command](*given))


if __name__ == "__main__":
    main()
