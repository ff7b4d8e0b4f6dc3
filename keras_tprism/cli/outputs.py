"""Prints results as tables, JSON or CSV."""

from __future__ import annotations

import json
import sys
from argparse import Namespace
from typing import Any

import pandas as pd

import keras_tprism as tp
from keras_tprism.training.model_files import replacing


def print_json(value: Any) -> None:
    """Prints strict JSON."""
    print(json.dumps(value, indent=2, allow_nan=False))


def report(table: pd.DataFrame, as_json: Any, arguments: Namespace) -> None:
    """Shows a result in the forms that the flags ask for."""
    if arguments.csv not in (None, "-"):
        with replacing(arguments.csv) as draft:
            tp.write_csv(table, draft)
    if arguments.json:
        print_json(as_json)
    elif arguments.csv == "-":
        tp.write_csv(table, sys.stdout)
    elif table.empty:
        print("No answers.")
    else:
        with pd.option_context("display.unicode.east_asian_width", True):
            print(table.to_string(index=False, float_format="{:.4f}".format))


def by_side(metrics: dict[str, float]) -> pd.DataFrame:
    """The result of `tp.evaluate`, with a row for each side."""
    prefixes = [key.removesuffix("mrr") for key in metrics if key.endswith("mrr")]
    names = [key.removeprefix(prefixes[1]) for key in metrics if key.startswith(prefixes[1])]
    rows = [
        {"side": prefix[:-1] or "both", **{name: metrics[prefix + name] for name in names}}
        for prefix in (prefixes if len(prefixes) > 2 else prefixes[1:])
    ]
    return pd.DataFrame(rows)
