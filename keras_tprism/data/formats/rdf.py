"""Reads RDF, with pyoxigraph."""

from __future__ import annotations

import io
import re
import warnings
import zlib
from collections.abc import Iterator
from itertools import chain, islice
from typing import TYPE_CHECKING
from xml.parsers import expat

import pyoxigraph
from pyoxigraph import BlankNode, Literal, NamedNode, Quad, RdfFormat

from keras_tprism.data.request import CHUNK_ROWS, ROLES, Blocks, Chunk, Request, excerpt
from keras_tprism.errors import DataError

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

SYNTAXES = {
    "ntriples": RdfFormat.N_TRIPLES,
    "nquads": RdfFormat.N_QUADS,
    "turtle": RdfFormat.TURTLE,
    "trig": RdfFormat.TRIG,
    "rdfxml": RdfFormat.RDF_XML,
}

_XML_DECLARATION = re.compile(r"\A(\s*)<\?xml[^>\n]*\?>")
_LANGUAGE = re.compile(r"""["']@([A-Za-z0-9-]+)""")
_XML_LANGUAGE = re.compile(r"""xml:lang=["']([A-Za-z0-9-]+)""")
_RANDOM_LABEL = re.compile(r"[0-9a-f]{24,32}")
_WRITTEN_LABEL = re.compile(rf"""(?:_:|nodeID=["'])({_RANDOM_LABEL.pattern})""")


def read_rdf(syntax: str, blocks: Blocks, request: Request) -> Iterator[Chunk]:
    """Yields the triples of all graphs in a file.

    An IRI loses its angle brackets. A literal is its text, then its language tag if it has one.
    """
    if request.count != len(ROLES) or request.chosen:
        raise DataError(f"{request.name}: RDF has three fixed columns. Leave out `columns`.")
    first_line, opening = next(blocks, (1, ""))
    texts: Iterator[str] = chain([opening], (text for _, text in blocks))
    if syntax == "rdfxml":
        texts = _well_formed(texts, first_line, request)
    names = _Names(syntax, opening, request)
    # Leniency admits the relative and unescaped IRIs that real files are full of.
    stream = io.BufferedReader(_Utf8(map(names.note_spellings, texts)))
    quads = pyoxigraph.parse(stream, SYNTAXES[syntax], lenient=True)
    left_out, example = 0, ""
    try:
        while triples := [names.of_quad(quad) for quad in islice(quads, CHUNK_ROWS)]:
            if empty := [triple for triple in triples if not triple[2]]:
                left_out, example = left_out + len(empty), example or excerpt(empty[0])
            yield {role: [t[i] for t in triples if t[2]] for i, role in enumerate(ROLES)}
    except SyntaxError as error:
        reason = re.sub(r"^Parser error [^:]*: ", "", error.msg)
        title = "N-Triples or N-Quads" if syntax == "nquads" else SYNTAXES[syntax].name
        message = f"this is not valid {title} ({reason}). Correct it, or name another `format`."
        if error.lineno is None:
            raise DataError(f"{request.name}: after {names.count:,} triples, {message}") from None
        raise request.error(first_line - 1 + _faulty_line(error), message) from None
    if left_out:
        warnings.warn(
            f"{request.name}: left out {left_out:,} of {names.count:,} triples, such as {example}, "
            "because an empty literal names nothing.",
            stacklevel=2,
        )


def _faulty_line(error: SyntaxError) -> int:
    """A statement that ends too early is reported at its line break, as the next line's start."""
    line = error.lineno or 1
    at_break = error.offset == 1 and error.end_offset in (None, 1)
    return max(line - (at_break and bool(re.search("followed by a dot|line jump", error.msg))), 1)


def _well_formed(texts: Iterator[str], first_line: int, request: Request) -> Iterator[str]:
    """Passes XML on once expat accepts it: pyoxigraph takes a file that is cut short for whole."""
    parser = expat.ParserCreate()
    try:
        for text in texts:
            text = _XML_DECLARATION.sub(r"\1", text)  # its encoding no longer applies
            parser.Parse(text)
            yield text
        parser.Parse("", True)
    except expat.ExpatError as error:
        raise request.error(
            first_line - 1 + error.lineno,
            f"the XML is damaged or cut short ({expat.ErrorString(error.code)}). Correct it.",
        ) from None


class _Names:
    """Names the terms of one file, alike each time that it is read."""

    def __init__(self, syntax: str, opening: str, request: Request) -> None:
        self.syntax, self.request, self.count = syntax, request, 0
        self.languages: dict[str, str] = {}
        self.labels: dict[str, str] = {}
        self.invents_labels = syntax not in ("ntriples", "nquads")
        self.anonymous = 0
        # Keeps the anonymous nodes of two files apart.
        self.prefix = f"{zlib.crc32(''.join(opening.split()).encode()):08x}"

    def note_spellings(self, text: str) -> str:
        """Notes what the parser loses: the case of tags, and which labels it did not invent."""
        for tag in (_XML_LANGUAGE if self.syntax == "rdfxml" else _LANGUAGE).findall(text):
            self.languages.setdefault(tag.lower(), tag)
        if self.invents_labels:
            self.labels.update((label, label) for label in _WRITTEN_LABEL.findall(text))
        return text

    def of_quad(self, quad: Quad) -> tuple[str, str, str]:
        self.count += 1
        return self._name(quad.subject), self._name(quad.predicate), self._name(quad.object)

    def _name(self, term: object) -> str:
        if isinstance(term, NamedNode):
            iri = term.value
            if "<" not in iri and "\n" not in iri:
                return iri or "<>"
            problem = f"{excerpt('<' + iri)} lacks its closing bracket. Add it."
        elif isinstance(term, Literal):
            tag = term.language
            return f"{term.value}@{self.languages.get(tag, tag)}" if tag else term.value
        elif isinstance(term, BlankNode):
            label = term.value
            if self.invents_labels and label not in self.labels and _RANDOM_LABEL.fullmatch(label):
                self.anonymous += 1
                self.labels[label] = f"{self.prefix}-{self.anonymous}"
            return f"_:{self.labels.get(label, label)}"
        else:
            problem = f"the quoted triple {excerpt(str(term))} (RDF-star) is no name. Remove it."
        raise DataError(f"{self.request.name}, triple {self.count}: {problem}", self.count)


class _Utf8(io.RawIOBase):
    """Pieces of text as a stream of bytes."""

    def __init__(self, texts: Iterator[str]) -> None:
        self.texts, self.piece = texts, io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: WriteableBuffer) -> int:
        while not (count := self.piece.readinto(buffer)):
            if (text := next(self.texts, None)) is None:
                break
            self.piece = io.BytesIO(text.encode())
        return count
