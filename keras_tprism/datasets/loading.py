"""Finds a data set in the user's folder, in the package or in the download cache."""

from __future__ import annotations

import os
import re
from pathlib import Path

import pandas as pd

from keras_tprism.data import Splits, read_triples
from keras_tprism.data.bundled import bundled_folder
from keras_tprism.datasets import download
from keras_tprism.errors import DataError

_SUFFIXES = (".tsv.gz", ".tsv", ".txt", ".txt.gz", ".csv", ".csv.gz")


def load(name: str) -> Splits[pd.DataFrame]:
    """Loads a knowledge graph as `.train`, `.valid` and `.test` DataFrames.

    It comes from a sub-folder of the folder that `KERAS_TPRISM_DATA` names, if there is one.
    Otherwise `"geonames"` ships with the package, and `"wn18"`, `"wn18rr"`, `"fb15k"` and
    `"fb15k237"` are downloaded once, into `KERAS_TPRISM_CACHE` or `~/.cache/keras-tprism`.

    Args:
        name: The data set. Case, hyphens and underscores do not matter.

    Raises:
        DataError: If the name is unknown, a file is faulty, or the download fails.

    Example:

    ```python
    train, valid, test = load("geonames")
    ```
    """
    folders = _local_folders()
    by_key = {_key(known): folder for known, folder in folders.items()}
    if folder := folders.get(name) or by_key.get(_key(name)):
        return Splits(*(read_triples(_part_file(folder, part)) for part in Splits._fields))
    if _key(name) in download.ARCHIVES:
        return download.load_cached(_key(name))
    raise DataError(
        f"Expected one of the data sets {', '.join(names())}, or a sub-folder of the folder that "
        f"KERAS_TPRISM_DATA names. Received: {name!r}",
        value=name,
    )


def names() -> list[str]:
    """Returns the names that `load` takes here."""
    usable = [name for name, folder in _local_folders().items() if any(folder.glob("train.*"))]
    return sorted({*usable, *download.ARCHIVES})


def _local_folders() -> dict[str, Path]:
    roots = [bundled_folder("datasets")]
    if setting := os.environ.get("KERAS_TPRISM_DATA"):
        roots.append(Path(setting).expanduser())
        if not roots[-1].is_dir():
            raise DataError(
                f"KERAS_TPRISM_DATA names {setting!r}, which is not a folder. Correct or unset it."
            )
    return {path.name: path for root in roots for path in sorted(root.iterdir()) if path.is_dir()}


def _part_file(folder: Path, part: str) -> Path:
    for suffix in _SUFFIXES:
        if (path := folder / (part + suffix)).is_file():
            return path
    others = sorted(folder.glob(f"{part}.*"))
    if len(others) == 1:
        return others[0]
    found = f"several files called {part}" if others else f"no {part}.tsv"
    raise DataError(
        f"{folder} has {found}. A data set has one file each for train, valid and test, in a "
        "format that read_triples reads."
    )


def _key(name: str) -> str:
    return re.sub("[-_]", "", name.lower())
