"""The Bayesian network Alarm as one einsum: it diagnoses a table of patients in one batch.

    python examples/alarm.py --data DATA

`DATA/networks` holds `alarm.bif`, gzipped or not. The network is that of Beinlich et al. (1989).
`docs/probabilities.md` says how to get it.
"""

from __future__ import annotations

import argparse
import gzip
import re
from pathlib import Path
from typing import NamedTuple

import keras
import numpy as np
import pandas as pd

import keras_tprism as tp

DIAGNOSES = ["HYPOVOLEMIA", "LVFAILURE", "ANAPHYLAXIS", "PULMEMBOLUS", "INTUBATION", "DISCONNECT"]
FINDINGS = ["HISTORY", "CVP", "PCWP", "BP", "CO", "HRBP", "HREKG", "HRSAT"]
FINDINGS += ["TPR", "PAP", "SAO2", "FIO2", "PRESS", "EXPCO2", "MINVOL", "MINVOLSET"]


class Node(NamedTuple):
    states: list[str]
    parents: list[str]
    table: np.ndarray  # An axis for each parent, then one for its own states.


def find(data: Path, name: str = "alarm") -> Path:
    plain = data / "networks" / f"{name}.bif"
    return plain if plain.exists() else plain.with_suffix(".bif.gz")


def read(path: Path) -> dict[str, Node]:
    """A network in the format BIF, with its variables in upper case."""
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
        text = file.read()

    def items(listed: str) -> list[str]:
        return re.findall(r"[^\s,|]+", listed)

    declared = re.findall(r"variable (\S+)\s*{[^{]*{([^}]*)}", text)
    states, network = {name.upper(): items(listed) for name, listed in declared}, {}
    for family, body in re.findall(r"probability\s*\(([^)]*)\)\s*{([^}]*)}", text):
        name, *parents = items(family.upper())
        table = np.zeros([len(states[x]) for x in (*parents, name)])
        for given, numbers in re.findall(r"(?:\(([^)]*)\)|table)([^;]*);", body):
            row = (states[x].index(state) for x, state in zip(parents, items(given), strict=True))
            table[tuple(row)] = items(numbers)
        network[name] = Node(states[name], parents, table)
    return network


def program(network: dict[str, Node]) -> str:
    """One clause: each variable is an index, which its table and its one-hot value share."""
    factors = []
    for name, node in network.items():
        own, family = name.lower(), ",".join([*node.parents, name]).lower()
        factors.append(f"tensor({own},[{family}]), tensor(onehot({name}),[{own}])")
    return f"joint({','.join(network)}) :-\n    " + ",\n    ".join(factors) + ",\n    free([])."


def model_of(network: dict[str, Node]) -> keras.Model:
    layer = tp.TPrismLayer(
        source=program(network),
        tensors={name.lower(): node.table for name, node in network.items()},
        vocabularies={name: node.states for name, node in network.items()},
    )
    return keras.Sequential([keras.Input((len(network),), dtype="int32"), layer])


def goal(layer: tp.TPrismLayer, *asked: str, **findings: str) -> str:
    """The goal in which some variables are asked for, some are given, and the rest are summed."""
    given = {name: name for name in asked} | {name: repr(x) for name, x in findings.items()}
    return f"joint({','.join(given.get(name, '_') for name in layer.roles)})"


def posteriors(model: keras.Model, patients: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """For each patient, the distribution of each of these variables given the findings."""
    layer = model.layers[0]
    variables = list(layer.roles)
    rows = layer.encode(patients.reindex(columns=variables), missing="sum")
    cases = [(name, n, state) for name in names for n, state in enumerate(layer.symbols(name))]
    batch = np.tile(rows, (len(cases), 1, 1))
    for copy, (name, n, _) in zip(batch, cases, strict=True):
        copy[:, variables.index(name)] = n
    joint = model.predict_on_batch(np.concatenate(batch)).reshape(len(cases), -1)
    joint = pd.DataFrame(joint, pd.MultiIndex.from_tuples([(x, state) for x, _, state in cases]))
    return (joint / joint.groupby(level=0).transform("sum")).T.set_axis(patients.index)


def ward(layer: tp.TPrismLayer, count: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Patients drawn from the network: their diagnoses, and a random half of their findings."""
    drawn = layer.sample(goal(layer, *DIAGNOSES, *FINDINGS), count, seed=0)
    measured = np.random.default_rng(0).random((count, len(FINDINGS))) < 0.5
    return drawn[DIAGNOSES], drawn[FINDINGS].where(measured)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="a folder that holds networks/")
    path = find(parser.parse_args().data)
    if not path.exists():
        parser.error(f"there is no {path}. docs/probabilities.md says how to get it.")
    model = model_of(read(path))
    layer = model.layers[0]

    print("One patient with low blood pressure and high venous pressure:")
    print(layer.answers(goal(layer, "HYPOVOLEMIA", "LVFAILURE", BP="LOW", CVP="HIGH")).round(4))

    truth, patients = ward(layer, 1000)
    found = posteriors(model, patients, DIAGNOSES)
    print(f"\n{len(patients)} patients, each with other findings missing:")
    print(patients.iloc[:5, :8].fillna(""), found[DIAGNOSES[:2]].head().round(3), sep="\n")
    print("\nHow often the most probable state is the true one, and how often the commonest is:")
    for name in DIAGNOSES:
        right = (found[name].idxmax(axis=1) == truth[name]).mean()
        print(f"{name:12} {right:.3f} {truth[name].value_counts(normalize=True).max():.3f}")


if __name__ == "__main__":
    main()
