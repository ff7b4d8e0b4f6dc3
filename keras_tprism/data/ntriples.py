"""Reads RDF in the N-Triples format."""

from __future__ import annotations

import re
from collections.abc import Iterator

from keras_tprism.data.request import Blocks, Chunk, Request, excerpt
from keras_tprism.errors import DataError

_NODE = r'<([^<>]++)>|(_:[^\s<>"]*[^\s<>".])'
_LITERAL = r'"((?:[^"\\]++|\\.)*+)"(?:(@[A-Za-z0-9-]+)|\^\^<[^<>]*>)?'
_STATEMENT = re.compile(rf"\s*(?:{_NODE})\s*<([^<>]++)>\s*(?:{_NODE}|{_LITERAL})\s*\.\s*(?:#.*)?")
_ESCAPE = re.compile(r"\\(u[0-9A-Fa-f]{4}|U[0-9A-Fa-f]{8}|.)")
_ESCAPED = dict(zip("tbnrf\"'\\", "\t\b\n\r\f\"'\\", strict=True))


def looks_like_rdf(text: str) -> bool:
    """Whether the first line that is no comment is a triple, or opens a Turtle file."""
    line = re.search(r"^[^\S\n]*+[^#\n].*", text, re.MULTILINE)
    return bool(line and (_STATEMENT.fullmatch(line[0]) or re.match(r"@prefix \w*:", line[0])))


def read_ntriples(blocks: Blocks, request: Request) -> Iterator[Chunk]:
    """Yields the triples of each block of text.

    An IRI loses its angle brackets. A literal is its text, then its language tag if it has one.
    """
    if request.count != 3 or request.chosen:
        raise DataError(f"{request.name}: N-Triples has three fixed columns. Leave out `columns`.")
    for first, text in blocks:
        cells: list[str] = []
        for line, statement in enumerate(text.split("\n"), first):
            if line <= request.skip_lines:
                continue
            if match := _STATEMENT.fullmatch(statement):
                cells += _names(match, line, request)
            elif statement.strip() and not statement.lstrip().startswith("#"):
                raise request.error(
                    line,
                    f"expected `<subject> <predicate> <object> .`, but found {excerpt(statement)}. "
                    "Correct the line. Turtle and N-Quads must be converted to N-Triples first.",
                    value=statement,
                )
        yield {name: cells[index::3] for index, name in enumerate(request.result_names())}


def _names(match: re.Match[str], line: int, request: Request) -> list[str]:
    iri, blank, predicate, object_iri, object_blank, literal, language = match.groups("")
    names = [iri or blank, predicate, object_iri or object_blank or literal + language]
    if not names[2]:
        raise request.error(line, "the object is empty. Fill it in or remove the line.", "object")
    if "\\" not in match.string:
        return names
    try:
        # The round trip joins surrogate pairs, which some exporters write, and rejects halves.
        return [
            _ESCAPE.sub(_unescape, name).encode("utf-16", "surrogatepass").decode("utf-16")
            for name in names
        ]
    except (KeyError, ValueError, OverflowError):
        message = f"{excerpt(match.string)} has a bad escape. Write a backslash as two."
        raise request.error(line, message, value=match.string) from None


def _unescape(match: re.Match[str]) -> str:
    return chr(int(match[1][1:], 16)) if len(match[1]) > 1 else _ESCAPED[match[1]]
