"""Prints results as tables, JSON or CSV."""

from __future__ import annotations

import json
import sys
from argparse import Namespace
from pathlib import Path

import pandas as pd

import keras_tprism as tp
from keras_tprism.inspection.chains import Chain
from keras_tprism.ranking.prediction import NO_CHAIN
from keras_tprism.training.model_files import replacing


def require_own_files(arguments: Namespace) -> None:
    """Refuses to write a table over a file that the command reads, or over its other table."""
    given = vars(arguments)
    read = [arguments.model, given.get("triples"), arguments.candidates, *arguments.known]
    read += [path for _, path in arguments.facts]
    taken = {Path(name).expanduser().resolve() for name in read if name}
    for flag in ("ranks", "csv"):
        if (name := given.get(flag)) not in (None, "-"):
            if (path := Path(name).expanduser().resolve()) in taken:
                raise ValueError(f"--{flag} would overwrite {name}, which is in use. Name another.")
            taken.add(path)


def print_json(value: object) -> None:
    """Prints strict JSON."""
    print(json.dumps(value, indent=2, allow_nan=False))


def report(table: pd.DataFrame, as_json: object, arguments: Namespace) -> None:
    """Shows a result in the forms that the flags ask for."""
    if arguments.csv not in (None, "-"):
        _write_csv(table, arguments.csv)
    if arguments.json:
        print_json(as_json)
    elif arguments.csv == "-":
        tp.write_csv(table, sys.stdout)
    else:
        print(_as_text(table))


def report_reasons(answers: pd.DataFrame, arguments: Namespace) -> None:
    """Shows each answer with its chains. As CSV, it has a row for each of them."""
    plain, chains = answers.drop(columns=["reason", "chains"]), answers["chains"].tolist()
    if arguments.json or arguments.csv is not None:
        records = json.loads(answers.drop(columns="chains").to_json(orient="records"))
        for record, own in zip(records, chains, strict=True):
            record["chains"] = json.loads(_chain_table(own).to_json(orient="records"))
        tables = [_chain_table(own).drop(columns="facts") for own in chains]
        rows = [
            {**answer, **chain}
            for answer, table in zip(plain.to_dict("records"), tables, strict=True)
            for chain in table.to_dict("records") or [{"chain": NO_CHAIN}]
        ]
        if arguments.json or arguments.csv == "-":
            return report(pd.DataFrame(rows), records, arguments)
        _write_csv(pd.DataFrame(rows), arguments.csv)
    header, *lines = _as_text(plain).split("\n")
    print(header)
    for line, own in zip(lines, chains, strict=False):
        reasons = [f"{chain.contribution:+9.4f}  {chain.text}" for chain in own]
        print(line, *(reasons or [f"  {NO_CHAIN}"]), sep="\n  ")


def _chain_table(chains: list[Chain]) -> pd.DataFrame:
    rows = [
        (x.text, x.contribution, x.drop, x.gain, [f._asdict() for f in x.facts]) for x in chains
    ]
    return pd.DataFrame(rows, columns=["chain", "contribution", "drop", "gain", "facts"])


def _write_csv(table: pd.DataFrame, path: str) -> None:
    with replacing(path) as draft:
        tp.write_csv(table, draft)


def _as_text(table: pd.DataFrame) -> str:
    if table.empty:
        return "No answers."
    with pd.option_context("display.unicode.east_asian_width", True):
        return table.to_string(index=False, float_format="{:.4f}".format)


def by_side(metrics: dict[str, float]) -> pd.DataFrame:
    """The result of `tp.evaluate`, with a row for each side."""
    prefixes = [key.removesuffix("mrr") for key in metrics if key.endswith("mrr")]
    names = [key.removeprefix(prefixes[1]) for key in metrics if key.startswith(prefixes[1])]
    rows = [
        {"side": prefix[:-1] or "both", **{name: metrics[prefix + name] for name in names}}
        for prefix in (prefixes if len(prefixes) > 2 else prefixes[1:])
    ]
    return pd.DataFrame(rows)
