"""The one place where the bytes of a file become text."""

from __future__ import annotations

import codecs
import io
import os
import re
import warnings
from contextlib import suppress
from typing import IO

from keras_tprism.data.archives import open_source
from keras_tprism.data.request import Blocks
from keras_tprism.errors import DataError

FilePath = str | os.PathLike[str]

BLOCK_BYTES = 1 << 22

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""")
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gbk", "mac_roman")
_LETTER = "A-Za-z\xc0-\xd6\xd8-\xf6\xf8-\xff"
# What other code pages look like through Windows-1252: a byte that it lacks, a run of accented
# letters, or a sign inside a word.
_NOT_WESTERN = re.compile(
    "\ufffd|[^\x00-\x7f\xa0]{4}|(?<![A-Za-z])[\xc0-\xff]{3}(?![A-Za-z])"
    f"|[\u0192\u02c6\u02dc\u2020\u2021\u2030\u0178\xa2-\xa6\xa8\xac\xaf\xb3\xb8\xb9\xbc-\xbe][{_LETTER}]"
    f"|[{_LETTER}][\xa1\xbf\u201a\u201e\u0178]"
)


def read_text(path: FilePath, encoding: str | None = None) -> str:
    """Reads a text file, compressed or not, and turns every line ending into `\\n`.

    UTF-8, UTF-16 and UTF-32 are recognised with or without a byte-order mark. A file does not
    say which code page it is in: one that reads as Western European text in Windows-1252 is
    taken as that with a `UnicodeWarning`, and any other needs `encoding`.

    Args:
        path: The file.
        encoding: A Python codec name such as `"cp1251"`. A byte-order mark overrides it.

    Raises:
        DataError: If the file cannot be read or decoded. `row` holds the line, if there is one.
    """
    name = os.fspath(path)
    with open_source(name) as source:
        return "".join(text for _, text in decode_blocks(source.stream, name, encoding))


def after_lines(text: str, count: int) -> str:
    """Returns a text without its first lines."""
    parts = text.split("\n", max(count, 0))
    return parts[-1] if len(parts) > count else ""


def decode_blocks(
    stream: IO[bytes], name: str, encoding: str | None = None, *, allow_nul: bool = False
) -> Blocks:
    """Yields the text of a stream in blocks of whole lines, each after its first line's number."""
    raw = stream.read(BLOCK_BYTES)
    decoder = _Decoder(name, _first_encoding(raw, encoding))
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    line, rest, last = 1, "", False
    while not last:
        if not raw.endswith(b"\n"):
            raw += stream.readline(BLOCK_BYTES)
        following = stream.read(BLOCK_BYTES)
        last = not following
        text = rest + newlines.decode(decoder.decode(raw, line, last), last)
        if last:
            text = text.removesuffix("\x1a")  # the end-of-file mark of DOS
        else:
            end = text.rfind("\n") + 1
            text, rest = text[:end], text[end:]
        if "\x00" in text and not allow_nul:
            line += text.count("\n", 0, text.index("\x00"))
            raise DataError(
                f"{name}, line {line}: found a NUL character, so this is not text, or it is "
                "damaged. Save it as UTF-8 text, or pass `encoding`.",
                row=line,
            )
        # Files that were joined end to end have a byte-order mark at each seam.
        text = text.lstrip("\ufeff").replace("\n\ufeff", "\n")
        if text:
            yield line, text
        line += text.count("\n")
        raw = following


def _first_encoding(start: bytes, given: str | None) -> str | None:
    """Returns the encoding that the start of a file shows, else the given one."""
    if given is not None:
        try:
            "a".encode(given)
        except LookupError:
            raise DataError(
                f"Expected the name of a text encoding, such as 'cp1252'. Received: {given!r}"
            ) from None
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    sample = start[:4096]
    if b"\x00" in sample and (given is None or codecs.lookup(given).name in ("utf-16", "utf-32")):
        if not any(sample[3::4]) and not any(sample[2:64:4]):
            return "utf-32-le"
        if not any(sample[0::4]) and not any(sample[1:64:4]):
            return "utf-32-be"
        even, odd = sample[0::2].count(0), sample[1::2].count(0)
        if max(even, odd) > max(len(sample) // 50, 2 * min(even, odd), 1):
            return "utf-16-le" if odd > even else "utf-16-be"
    declared = None if given else _XML_ENCODING.match(sample)
    if declared and not declared[1].lower().startswith(b"utf"):
        with suppress(LookupError):
            "a".encode(declared[1].decode())
            return declared[1].decode()
    return given


class _Decoder:
    """Decodes block after block. With no encoding, the first block beyond ASCII settles it."""

    def __init__(self, name: str, encoding: str | None) -> None:
        self.name, self.encoding, self.guessed = name, encoding, False
        self.codec = codecs.getincrementaldecoder(encoding or "utf-8")()

    def decode(self, raw: bytes, line: int, last: bool) -> str:
        if self.guessed:
            return self._western(raw, line)
        try:
            text = self.codec.decode(raw, last)
        except UnicodeDecodeError as error:
            if self.encoding is None and raw.decode("utf-8", "ignore").isascii():
                return self._western(raw, line)
            encoding = self.encoding or "utf-8"
            line += _count_lines(error.object[: error.start].decode(encoding, "replace"))
            value = error.object[error.start : error.end]
            raise DataError(
                f"{self.name}, line {line}: the bytes {value!r} are not valid {encoding}. The "
                "file is damaged or has another encoding. Save it as UTF-8, or pass `encoding`.",
                row=line,
                value=value,
            ) from None
        except UnicodeError as error:
            raise DataError(
                f"{self.name}: cannot decode it as {self.encoding} ({error}). Check `encoding`."
            ) from None
        if self.encoding is None and not text.isascii():
            self.encoding = "utf-8"
        return text

    def _western(self, raw: bytes, line: int) -> str:
        text = raw.decode("cp1252", "replace")
        if "\x00" in text:
            return text  # not text at all, which the caller reports
        doubt = _NOT_WESTERN.search(text)
        found = doubt or (None if self.guessed else re.search("[^\x00-\x7f]", text))
        if found is None:
            return text
        line += _count_lines(text[: found.start()])
        before = re.split(rb"[\s,;(]", raw[max(found.start() - 20, 0) : found.start()])[-1]
        word = before + re.split(rb"[\s,;)]", raw[found.start() : found.start() + 20])[0]
        if doubt:
            readings = {page: word.decode(page, "replace") for page in _CODE_PAGES}
            choices = [f"{v!r} in {page}" for page, v in readings.items() if "\ufffd" not in v]
            raise DataError(
                f"{self.name}, line {line}: the file is not UTF-8 and does not say which encoding "
                f"it has. {word!r} could be {', '.join(choices) or 'many things'}. "
                "Save it as UTF-8, or name the code page, as in encoding='cp1251'.",
                row=line,
                value=word,
            )
        warnings.warn(
            f"{self.name} is not UTF-8, so it is read as Windows-1252: line {line} has "
            f"{word.decode('cp1252', 'replace')!r}. If that is wrong, pass `encoding`.",
            UnicodeWarning,
            stacklevel=2,
        )
        self.guessed = True
        return text


def _count_lines(text: str) -> int:
    return text.count("\n") + text.count("\r") - text.count("\r\n")
