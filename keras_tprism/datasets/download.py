"""Downloads the public benchmark graphs, checks them and keeps them in a cache."""

from __future__ import annotations

import http.client
import os
import sys
import tarfile
import tempfile
import urllib.request
import zlib
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

import pandas as pd

from keras_tprism.data import Splits, read_triples
from keras_tprism.errors import DataError

TIMEOUT_SECONDS = 30
MAX_BYTES = 1 << 29  # for an archive, and for all that it unpacks to


class Archive(NamedTuple):
    """Where a data set lies, how its files' names start, and the counts that verify it."""

    url: str
    prefix: str
    rows: tuple[int, int, int]
    entities: int
    relations: int


_SITE = "https://web.informatik.uni-mannheim.de/pi1/kge-datasets"
ARCHIVES = {
    "fb15k": Archive(
        f"{_SITE}/fb15k.tar.gz", "freebase_mtr100_mte100-", (483_142, 50_000, 59_071), 14_951, 1_345
    ),
    "fb15k237": Archive(f"{_SITE}/fb15k-237.tar.gz", "", (272_115, 17_535, 20_466), 14_541, 237),
    "wn18": Archive(f"{_SITE}/wn18.tar.gz", "wordnet-mlj12-", (141_442, 5_000, 5_000), 40_943, 18),
    "wn18rr": Archive(f"{_SITE}/wnrr.tar.gz", "", (86_835, 3_034, 3_134), 40_943, 11),
}


def cache_folder() -> Path:
    """Returns the folder that holds downloads."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "keras-tprism"
    return Path(os.environ.get("KERAS_TPRISM_CACHE") or default).expanduser()


def load_cached(name: str) -> Splits[pd.DataFrame]:
    """Reads a data set from the cache, and downloads it first if it is not there.

    The files are checked in a temporary folder that is then renamed, so the cache holds a whole
    data set or none, whatever fails and however many processes ask at once.
    """
    archive, folder = ARCHIVES[name], cache_folder() / name
    if folder.exists():
        try:
            return _read_verified(folder, archive)
        except DataError as error:
            raise DataError(
                f"The cached copy of {name} is damaged: {error} Delete {folder} and try again."
            ) from None
    print(f"Downloading {name} from {archive.url} to {folder}", file=sys.stderr)
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=f".{name}-", dir=folder.parent) as scratch:
            packed, unpacked = Path(scratch, "archive"), Path(scratch, "files")
            with urllib.request.urlopen(archive.url, timeout=TIMEOUT_SECONDS) as response:
                _save(response, packed)
            _unpack(packed, archive.prefix, unpacked)
            splits = _read_verified(unpacked, archive)
            try:
                unpacked.rename(folder)
            except OSError:
                if not folder.is_dir():  # otherwise another process finished first
                    raise
        return splits
    except (
        OSError,
        EOFError,
        DataError,
        http.client.HTTPException,
        tarfile.TarError,
        zlib.error,
    ) as error:
        raise DataError(
            f"Could not download {name} from {archive.url} to {folder}: {str(error).rstrip('.')}. "
            f"Try again, or put train.tsv, valid.tsv and test.tsv in a folder called {name}, and "
            "set KERAS_TPRISM_DATA to the folder above it."
        ) from error


def _unpack(packed: Path, prefix: str, folder: Path) -> None:
    """Copies out the three files. No path, link or permission in the archive is ever used."""
    wanted = {f"{prefix}{part}.txt": folder / f"{part}.tsv" for part in Splits._fields}
    folder.mkdir()
    with tarfile.open(packed) as members:
        for member in members:
            if member.offset_data + member.size > MAX_BYTES:
                raise DataError(f"it unpacks to more than the limit of {MAX_BYTES:,} bytes")
            name = PurePosixPath(member.name).name
            if name in wanted and member.isfile() and (content := members.extractfile(member)):
                _save(content, wanted.pop(name))
    if wanted:
        raise DataError(f"the archive lacks {', '.join(wanted)}")


def _save(source: IO[bytes], path: Path) -> None:
    with path.open("wb") as file:
        while block := source.read(1 << 20):
            if file.tell() + len(block) > MAX_BYTES:
                raise DataError(f"it is larger than the limit of {MAX_BYTES:,} bytes")
            file.write(block)
        file.flush()
        os.fsync(file.fileno())


def _read_verified(folder: Path, archive: Archive) -> Splits[pd.DataFrame]:
    paths = (folder / f"{part}.tsv" for part in Splits._fields)
    splits = Splits(*(read_triples(path, header=False) for path in paths))
    facts = pd.concat(splits)
    entities = pd.concat([facts["subject"], facts["object"]]).nunique()
    found = (tuple(map(len, splits)), entities, facts["relation"].nunique())
    expected = (archive.rows, archive.entities, archive.relations)
    if found != expected:
        counts = "{} rows, {} entities and {} relations"
        raise DataError(f"expected {counts.format(*expected)}, but found {counts.format(*found)}.")
    return splits
