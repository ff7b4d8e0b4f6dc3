"""Posteriors by pgmpy's variable elimination, one query a patient. `probabilities.py` runs it.

python pgmpy_alarm.py NETWORK PATIENTS VARIABLE
"""

from __future__ import annotations

import gzip
import json
import sys
import time

import pgmpy
from pgmpy.inference import VariableElimination
from pgmpy.readwrite import BIFReader


def main(network: str, patients: str, variable: str) -> None:
    with (gzip.open if network.endswith(".gz") else open)(network, "rt") as file:
        inference = VariableElimination(BIFReader(string=file.read()).get_model())
    with open(patients) as file:
        findings = json.load(file)
    inference.query([variable], findings[0], show_progress=False)
    start, cpu = time.perf_counter(), time.process_time()
    found = [inference.query([variable], x, show_progress=False) for x in findings]
    times = {"seconds": time.perf_counter() - start, "cpu_seconds": time.process_time() - cpu}
    posteriors = {
        state: [x.values[n] for x in found]
        for n, state in enumerate(found[0].state_names[variable])
    }
    print(json.dumps({"version": pgmpy.__version__, **times, "posteriors": posteriors}))


if __name__ == "__main__":
    main(*sys.argv[1:])
