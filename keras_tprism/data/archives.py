"""Opens a file, and unpacks it if it is compressed or lies in an archive."""

from __future__ import annotations

import importlib
import io
import math
import os
import re
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, TYPE_CHECKING, NamedTuple

from keras_tprism.data.request import excerpt, reporting_damage
from keras_tprism.errors import DataError

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

# A file may unpack to this many bytes, or to this multiple of its size if that is more.
MAX_BYTES = 1 << 29
MAX_RATIO = 200

_MAX_LAYERS = 4
_COMPRESSIONS = {  # each with its signature, and the module that unpacks it
    "gzip": (rb"\x1f\x8b", "gzip"),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", "bz2"),
    "xz": (rb"\xfd7zXZ\x00", "lzma"),
}
_PACKED_SUFFIX = re.compile(r"\.(gz|gzip|bz2|xz)$", re.IGNORECASE)
_BY_THE_WAY = re.compile(r"(^|/)(__MACOSX/|\.[^/.]|(readme|licen[cs]e)[^/]*$)", re.IGNORECASE)
# The members that make a zip file a document, which is not unpacked.
_DOCUMENTS = {
    "xl/workbook.bin": "a binary Excel workbook (xlsb)",
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint presentation",
    "content.xml": "an OpenDocument file (ods)",
    "Index/Document.iwa": "an Apple Numbers file",
    "model.weights.h5": "a Keras model",
}


class Source(NamedTuple):
    """A file's unpacked bytes and suffix. `document` says what it is, if a zipped document."""

    stream: io.BufferedReader
    suffix: str
    document: str | None = None

    def seekable(self) -> io.BufferedReader:
        """Returns the bytes in a form that allows cheap jumps."""
        if isinstance(self.stream.raw, _Unpacked) or not self.stream.seekable():
            return io.BufferedReader(io.BytesIO(self.stream.read()))
        return self.stream


@contextmanager
def open_source(name: str) -> Iterator[Source]:
    """Opens a file, or a member as in `graph.zip/train.tsv`, and reports faults as `DataError`."""
    try:
        path = Path(os.path.expanduser(name))
        file = next((parent for parent in path.parents if parent.is_file()), path)
        with ExitStack() as stack:
            stream = stack.enter_context(open(file, "rb"))
            limit = max(MAX_BYTES, MAX_RATIO * file.stat().st_size) if file.is_file() else math.inf
            member = "/".join(path.relative_to(file).parts)
            yield _Unpacker(name, member, limit, stack).unpack(stream, file.name)
    except OSError as error:
        raise DataError(
            f"{name}: cannot read the file ({error.strerror or error}). Check the path."
        ) from None


class _Unpacker:
    """Takes off one layer of packing after another. Nothing is written to disk."""

    def __init__(self, name: str, member: str, limit: float, stack: ExitStack) -> None:
        self.name, self.member, self.limit, self.stack = name, member, limit, stack

    def unpack(self, stream: io.BufferedReader, title: str) -> Source:
        for _ in range(_MAX_LAYERS):
            start = stream.peek(512)
            source = Source(stream, PurePosixPath(_PACKED_SUFFIX.sub("", title)).suffix.lower())
            kind = next((k for k, (sign, _) in _COMPRESSIONS.items() if re.match(sign, start)), "")
            if kind:
                inner = importlib.import_module(_COMPRESSIONS[kind][1]).open(stream)
            elif start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
                file, kind = source.seekable(), "zip"
                with reporting_damage("an xlsx workbook or a zip archive", self.name):
                    archive = self.stack.enter_context(zipfile.ZipFile(file))
                    if document := _document(archive.namelist()):
                        self.check(sum(entry.file_size for entry in archive.infolist()))
                        file.seek(0)
                        return Source(file, source.suffix, document)
                    title = self._choose([n for n in archive.namelist() if not n.endswith("/")])
                    inner = self._open_zipped(archive, title)
            elif start[257:263] in (b"ustar\x00", b"ustar ") and b"\x00" in start[:257]:
                with reporting_damage("a tar archive", self.name):
                    tar = self.stack.enter_context(tarfile.TarFile(fileobj=stream))
                    files = {str(PurePosixPath(m.name)): m for m in tar if m.isfile()}
                    title, kind = self._choose(list(files)), "tar"
                    inner = tar.extractfile(files[title])
            elif self.member:
                raise DataError(f"{self.name}: {title} is no folder or archive. Check the path.")
            else:
                return source
            stream = io.BufferedReader(_Unpacked(self.stack.enter_context(inner), kind, self))
        raise DataError(f"{self.name}: there are archives within archives. Unpack it first.")

    def check(self, size: int) -> None:
        if size > self.limit:
            raise DataError(
                f"{self.name}: it unpacks to more than the limit of {self.limit:,} bytes. If you "
                "trust it, unpack it first, or save a workbook as CSV."
            )

    def _open_zipped(self, archive: zipfile.ZipFile, title: str) -> IO[bytes]:
        entry = archive.getinfo(title)
        if entry.flag_bits & 1:
            raise DataError(f"{self.name}: the archive needs a password. Unpack it first.")
        self.check(entry.file_size)
        return archive.open(entry)

    def _choose(self, names: list[str]) -> str:
        """Returns the member that the path names, or else the only one with data."""
        wanted, self.member = self.member, ""
        if wanted in names:
            return wanted
        names = [name for name in names if not _BY_THE_WAY.search(name)]
        if not names:
            raise DataError(f"{self.name}: the archive has no file of facts. Check the path.")
        if wanted:
            raise DataError(f"{self.name}: the archive has no {wanted}. It has {excerpt(names)}.")
        if len(names) > 1:
            raise DataError(
                f"{self.name}: the archive has {len(names)} files: {excerpt(names)}. Name one in "
                f"the path, as in {self.name}/{names[0]}"
            )
        return names[0]


def _document(names: list[str]) -> str | None:
    if kind := next((kind for member, kind in _DOCUMENTS.items() if member in names), None):
        return kind
    if any(name.endswith("/data.pkl") for name in names):
        return "a PyTorch file"
    if names and all(name.endswith(".npy") for name in names):
        return "a NumPy archive (npz)"
    return "xlsx" if "[Content_Types].xml" in names else None


class _Unpacked(io.RawIOBase):
    """What a decompressor gives, up to the limit, and with its faults as `DataError`."""

    def __init__(self, inner: IO[bytes], kind: str, unpacker: _Unpacker) -> None:
        self.inner, self.kind, self.unpacker = inner, kind, unpacker

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self.inner.tell()

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.unpacker.check(offset)
        return self.inner.seek(offset, whence)

    def readinto(self, buffer: WriteableBuffer) -> int:
        view = memoryview(buffer)
        try:
            data = self.inner.read(len(view))
        except (DataError, MemoryError):
            raise
        except Exception as error:  # each decompressor has errors of its own
            raise DataError(
                f"{self.unpacker.name}: the {self.kind} data is damaged or cut short ({error}). "
                "Copy the file again."
            ) from None
        self.unpacker.check(self.inner.tell())
        view[: len(data)] = data
        return len(data)
