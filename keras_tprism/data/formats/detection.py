"""Tells a file's format from its content and name, and names the formats that are not read."""

from __future__ import annotations

import re

from keras_tprism.data.archives import Source
from keras_tprism.data.formats.json_records import looks_like_json
from keras_tprism.data.formats.prolog_facts import looks_like_prolog
from keras_tprism.data.formats.tuples import looks_like_tuples
from keras_tprism.data.request import Request
from keras_tprism.errors import DataError

SUFFIXES = {
    f".{suffix}": format
    for format, suffixes in {
        "ntriples": "nt ntriples",
        "nquads": "nq nquads",
        "turtle": "ttl n3",
        "trig": "trig",
        "json": "json jsonl ndjson",
        "prolog": "pl pro prolog",
    }.items()
    for suffix in suffixes.split()
}

_SAVE = "Save it as CSV, TSV, xlsx, Parquet, JSON, Turtle or Prolog facts."
_OTHER_PACKING = {
    rb"\x28\xb5\x2f\xfd": "Zstandard",
    rb"\x04\x22\x4d\x18": "LZ4",
    rb"\x1f\x9d": "compress (.Z)",
    rb"7z\xbc\xaf\x27\x1c": "7-Zip",
    rb"Rar!\x1a\x07": "RAR",
}
_FOREIGN_BYTES = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file (xls)",
    rb"SQLite format 3\x00": "an SQLite database",
    rb"(?s:.{8})DUCK[\x00-\x7f]\x00": "a DuckDB database",
    rb"ARROW1\x00|FEA1.*\x00|\xff\xff\xff\xff": "an Arrow or Feather file",
    rb"ORC[\x00-\x08\x0b-\x1f]|ORC\n[\x00-\x1f]": "an ORC file",
    rb"Obj\x01": "an Avro file",
    rb"\x89HDF": "an HDF5 file",
    rb"\x93NUMPY": "a NumPy array (npy)",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"RD[XA][23]\n|X\n\x00\x00\x00": "an R data file",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file",
    rb"<stata_dta>": "a Stata file",
    rb"\$FL[23]@": "an SPSS file",
    rb"\$HDT": "an HDT file",
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "an image",
}
_FOREIGN_TEXT = {
    r"\{\\rtf": "a rich text document (RTF)",
    r"(?i:<!doctype html|<html[\s>]|<table[\s>])": "a web page (HTML)",
    r'(?:\[\s*)?\{[^\t]{0,2000}?"@(?:context|graph|id)"\s*:': "JSON-LD",
    r"format-version: \d": "an OBO ontology",
    r"Prefix\(\w*:=|Ontology\(<": "OWL in functional syntax",
    r"Prefix: \w*: <|Ontology: <": "OWL in Manchester syntax",
    r"(?:strict )?(?:di)?graph(?: \S+)?(?: *\{|\s*\{\s)": "a Graphviz file (DOT)",
    r"(?:Creator .*\s*)?(?:Version .*\s*)?graph\s*\[\s": "a GML file",
    r"(?i:\*vertices \d)": "a Pajek file",
    r"%%MatrixMarket": "a Matrix Market file",
    r"(?i:(?:%.*\s*)*+@relation \S+\s+@attribute)": "an ARFF file",
    r"(?:--.*\s*)*+(?:CREATE TABLE|INSERT INTO|BEGIN TRANSACTION)\b": "an SQL script",
    r"(?:CREATE|MERGE) \(\w*[:)]": "a Cypher script",
    r"(?:---\n)?(?:\w+:\n *)?- \w+: .*\n +\w+: ": "YAML",
}
_FOREIGN_SUFFIXES = {".yaml": "YAML", ".yml": "YAML", ".jsonld": "JSON-LD", ".html": "HTML"}
_XML_ROOTS = {
    "graphml": "a GraphML file",
    "gexf": "a GEXF file",
    "Ontology": "OWL/XML",
    "Workbook": "an Excel 2003 XML workbook",
    "TriX": "a TriX file",
    "sparql": "a SPARQL result in XML",
    "html": "a web page (HTML)",
    "table": "a web page (HTML)",
}
_XML_PROLOG = r"(?:\s++|<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^\[>]*+(?:\[.*?\]\s*)?>)*+"
_XML_ROOT = re.compile(rf"({_XML_PROLOG})<(?:[\w.-]+:)?([\w.-]+)(\s[^>]*)?/?>", re.DOTALL)
_RDF_NAMESPACE = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"

_COMMENTS = re.compile(r"(?:\s++|#.*+)*+")
_NODE = r'(?:<[^<>\n]*+>|_:[^\s<>"]*[^\s<>".])'
_LITERAL = r'"(?:[^"\\\n]++|\\.)*+"(?:@[A-Za-z0-9-]+|\^\^<[^<>]*>)?'
_TRIPLE = rf"{_NODE}\s*<[^<>\n]++>\s*(?:{_NODE}|{_LITERAL})"
_STATEMENT = re.compile(rf"{_TRIPLE}[ \t]*(?:{_NODE}[ \t]*)?\.[ \t]*(?:#.*)?$", re.MULTILINE)
_DIRECTIVE = re.compile(r"@?(?i:prefix\s+[\w.-]*:|base)\s*<[^<>\n]*>(?![\t,;] *<)")
_ABBREVIATED = re.compile(rf"{_TRIPLE} *[;,]\s|{_NODE} +a +<")


def binary_format(source: Source, request: Request) -> str | None:
    """Returns the format that a file's first bytes show, or `None` for text."""
    if source.document == "xlsx":
        return "xlsx"
    if source.document:
        raise _foreign(source.document, request)
    start = source.stream.peek(64)[:64]
    if start.startswith(b"PAR1\x15"):
        return "parquet"
    for signature, packing in _OTHER_PACKING.items():
        if re.match(signature, start):
            raise DataError(
                f"{request.name}: this is packed with {packing}, which is not read. Unpack it, or "
                "pack it with gzip, bzip2, xz or zip."
            )
    for signature, kind in _FOREIGN_BYTES.items():
        if re.match(signature, start):
            raise _foreign(kind, request)
    return None


def text_format(text: str, suffix: str, request: Request) -> str:
    """Returns the format that the arguments, the start of the text or the suffix show."""
    if text.startswith("version https://git-lfs"):
        raise DataError(f"{request.name}: this is a Git LFS pointer. Fetch it with: git lfs pull")
    if request.separator:
        return "delimited"
    if request.predicate:
        return "prolog"
    comments = _COMMENTS.match(text)
    start = text[comments.end() if comments else 0 :][: 1 << 16]
    if _DIRECTIVE.match(start):
        return "turtle" if SUFFIXES.get(suffix) == "turtle" else "trig"
    if _is_rdf_xml(start, suffix, request):
        return "rdfxml"
    tabbed = re.match(r"[^\t\n]++\t", start)
    if not tabbed and SUFFIXES.get(suffix) != "prolog":
        for opening, kind in _FOREIGN_TEXT.items():
            if re.match(opening, start):
                raise _foreign(kind, request)
    if suffix in _FOREIGN_SUFFIXES:
        raise _foreign(_FOREIGN_SUFFIXES[suffix], request)
    if suffix in SUFFIXES:
        return SUFFIXES[suffix]
    if _STATEMENT.match(start):
        return "nquads"
    if _ABBREVIATED.match(start) or suffix in (".rdf", ".owl"):
        return "trig"
    if not tabbed and looks_like_json(text):
        return "json"
    if not tabbed and looks_like_tuples(start):
        return "tuples"
    return "prolog" if looks_like_prolog(text) else "delimited"


def _is_rdf_xml(text: str, suffix: str, request: Request) -> bool:
    """Whether a text is RDF/XML. Other XML is refused."""
    root = _XML_ROOT.match(text)
    if not root:
        return False
    prolog, tag, attributes = root.groups("")
    if not (prolog or "xmlns" in attributes or suffix == ".xml" or f"</{tag}>" in text):
        return False  # a name in angle brackets
    if tag == "RDF" or (_RDF_NAMESPACE in attributes and tag not in _XML_ROOTS):
        return True
    if _STATEMENT.match(text):
        return False
    raise _foreign(_XML_ROOTS.get(tag, "XML other than RDF/XML"), request)


def _foreign(kind: str, request: Request) -> DataError:
    return DataError(f"{request.name}: this is {kind}, which is not read. {_SAVE}")
