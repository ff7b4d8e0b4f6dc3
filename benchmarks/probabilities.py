"""The speed of conditional questions and of sampling.

    python benchmarks/probabilities.py alarm --data DATA --peers PYTHON
    python benchmarks/probabilities.py draws

Each sub-command prints one line of JSON.
"""

from __future__ import annotations

import argparse
import json
import os
import statistics
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import pandas as pd
from measure import fresh, report, seconds

import keras_tprism as tp

HERE = Path(__file__).resolve().parent
sys.path.append(str(HERE.parent / "examples"))

import alarm  # noqa: E402


def network(data: Path, peers: str, variables: list[str], rows: int) -> dict[str, Any]:
    """A posterior for each patient, from a DataFrame to a DataFrame, beside pgmpy's queries.

    Neither side's time includes reading the network or a first call, in which ours is traced.
    """
    model = alarm.model_of(alarm.read(alarm.find(data)))
    patients, figures = alarm.ward(model.layers[0], rows)[1], {}
    with tempfile.TemporaryDirectory() as folder:
        findings = Path(folder) / "findings.json"
        findings.write_text(json.dumps([row.dropna().to_dict() for _, row in patients.iterrows()]))
        for name in variables:

            def ours(name: str = name) -> pd.DataFrame:
                return alarm.posteriors(model, patients, [name])[name]

            first, cpu = seconds(ours), time.process_time()
            own = statistics.median(seconds(ours) for _ in range(9))
            cpu = (time.process_time() - cpu) / 9
            script = HERE / "peers" / "pgmpy_alarm.py"
            peer = fresh(script, alarm.find(data), findings, name, python=peers)
            difference = (ours() - pd.DataFrame(peer["posteriors"])).abs().to_numpy().max()
            figures[name] = {
                "seconds": {"ours": own, "our_first_call": first, "peer": peer["seconds"]},
                "ratio": peer["seconds"] / own,
                "cpu_ratio": peer["cpu_seconds"] / cpu,
                "largest_difference": float(difference),
            }
    return {"rows": rows, "pgmpy": peer["version"], **figures}


def draws(count: int) -> dict[str, Any]:
    """Draws of a hidden Markov chain of ten steps, from the call to the DataFrame."""
    layer = tp.TPrismLayer(HERE / "probabilities_chain.pl")
    layer.adapt(pd.DataFrame({"N": [2], "Symbols": [["a", "b"]]}))
    start, before = time.perf_counter(), sum(os.times()[:4])
    drawn = layer.sample("chain(10,Symbols)", count, seed=0)
    times = {"seconds": time.perf_counter() - start, "cpu_seconds": sum(os.times()[:4]) - before}
    return {"draws": len(drawn), "distinct": drawn["Symbols"].nunique(), **times}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(dest="command", required=True)
    first = commands.add_parser("alarm", help=network.__doc__.splitlines()[0])
    data = os.environ.get("KERAS_TPRISM_DATA")
    first.add_argument("--data", type=Path, default=data, required=not data, help="has networks/")
    first.add_argument("--peers", default=sys.executable, help="a Python that has pgmpy")
    first.add_argument("--variables", nargs="+", default=["LVFAILURE", "INTUBATION"])
    first.add_argument("--rows", type=int, default=1000)
    commands.add_parser("draws", help=draws.__doc__).add_argument(
        "--count", type=int, default=10**5
    )
    options = vars(parser.parse_args())
    command = options.pop("command")
    report(benchmark=command, **{"alarm": network, "draws": draws}[command](**options))


if __name__ == "__main__":
    main()
