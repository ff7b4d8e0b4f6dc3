"""Model files: written whole or not at all, and checked when they are read."""

from __future__ import annotations

import contextlib
import glob
import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import keras

from keras_tprism.data.text import FilePath
from keras_tprism.errors import TPrismError


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yields a path to write to, whose file takes the place of `path` if the block succeeds."""
    target = Path(os.path.realpath(path))
    prefix = f".{target.name}.partial-"
    for left_by_a_kill in target.parent.glob(f"{glob.escape(prefix)}*"):
        shutil.rmtree(left_by_a_kill, ignore_errors=True)
    try:
        with tempfile.TemporaryDirectory(prefix=prefix, dir=target.parent) as folder:
            draft = Path(folder) / Path(path).name
            yield draft
            with open(draft, "rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
    except OSError as error:
        raise TPrismError(
            f"Cannot write {os.fspath(path)}: {error.strerror or error}. "
            "Any earlier file of that name is unchanged."
        ) from error


def require_model_path(path: FilePath) -> None:
    """Raises unless a model could be saved at `path`, so that no training is wasted."""
    target = Path(path)
    if target.suffix != ".keras":
        raise TPrismError(f"A model's file name must end in .keras. Received: {target}")
    if target.is_dir():
        raise TPrismError(f"Cannot write {target}: it is a folder.")
    if not (target.parent.is_dir() and os.access(target.parent, os.W_OK)):
        raise TPrismError(f"Cannot write {target}: {target.parent} is not a writable folder.")


def save_model(model: keras.Model, path: FilePath) -> None:
    """Like `model.save`, but a failure or a kill leaves any earlier file as it was.

    Args:
        model: A Keras model.
        path: A file name that ends in `.keras`.
    """
    require_model_path(path)
    with replacing(path) as draft:
        model.save(draft)
        if fault := _fault(draft):
            raise OSError(f"the new file {fault}")


def load_model(path: FilePath, **options: Any) -> keras.Model:
    """Like `keras.saving.load_model`, but it verifies the file's checksums first.

    Args:
        path: A `.keras` file.
        **options: As for `keras.saving.load_model`, such as `custom_objects`.

    Raises:
        TPrismError: If the file is missing, truncated, altered, or of a newer format.
    """
    name = os.fspath(path)
    if not os.path.isfile(name):
        raise TPrismError(f"There is no model file {name}.")
    if fault := _fault(Path(name)):
        raise TPrismError(f"{name} {fault}. Restore it from a copy, or train again.")
    if not name.endswith(".keras"):
        raise TPrismError(f"A model's file name must end in .keras. Received: {name}")
    try:
        return keras.saving.load_model(os.path.abspath(name), **options)
    except Exception as error:  # An altered file can fail in any way.
        raise TPrismError(f"Cannot load {name}: {_reason(error)}") from error


def _fault(path: Path) -> str | None:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if not {"config.json", "metadata.json"} <= set(archive.namelist()):
                    return "is not a Keras model"
                broken = archive.testzip()
        except Exception:  # So can an altered archive.
            return "is truncated, or is not a Keras model"
    return broken and f"is damaged: {broken} does not match its checksum"


def _reason(error: BaseException) -> str:
    """This package's own message if there is one. Keras wraps it in a dump of the whole config."""
    while not isinstance(error, TPrismError) and (inner := error.__cause__ or error.__context__):
        error = inner
    if isinstance(error, TPrismError):
        return str(error)
    text = " ".join(str(error).split())[:400]
    return f"it was altered, or needs code that is not loaded. ({type(error).__name__}: {text})"
