import bz2
import gzip
import io
import json
import lzma
import pickle
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from keras_tprism.data import archives, read_triples
from keras_tprism.errors import DataError

pytestmark = pytest.mark.filterwarnings("error")

CASES = Path(__file__).parent / "cases"
TSV = b"ann\tlikes\ttea\nbob\tlikes\tjam\ncy\tknows\tann\ndi\tknows\tbob\n"
FACTS = [line.split("\t") for line in TSV.decode().splitlines()]
FRAME = pd.DataFrame(FACTS, columns=["head", "relation", "tail"])
RECORDS = FRAME[["tail", "head", "relation"]].to_dict("records")
RDF_XML = """<?xml version="1.0" encoding="ISO-8859-1"?>
<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" xmlns:e="e:">
<rdf:Description rdf:about="e:a"><e:p xml:lang="en-GB">é</e:p></rdf:Description>
</rdf:RDF>"""


def rows(path, *args, **options):
    return read_triples(path, *args, **options).to_numpy().tolist()


def written(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def as_zip(members):
    def write(stream):
        with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return written(write)


def as_tar(members):
    def write(stream):
        with tarfile.open(fileobj=stream, mode="w:gz") as archive:
            for name, content in members.items():
                entry = tarfile.TarInfo(name)
                entry.size = len(content)
                archive.addfile(entry, io.BytesIO(content))

    return written(write)


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zip": lambda content: as_zip({"g/facts": content, "README": b"Hi", "__MACOSX/._f": b"\0"}),
    "tar": lambda content: as_tar({"./g/facts": content, "LICENSE.txt": b"Free"}),
}


@pytest.mark.parametrize(
    "name",
    [
        "facts.ndjson",
        "facts.tsv.bz2",
        "facts.zip",
        "named_index.parquet",
        "parts.parquet",
        "space_after_quote.csv",
        "tuples.txt",
    ],
)
def test_files_of_other_programs(name):
    assert rows(CASES / name) == FACTS


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("error_cell.xlsx", "row 6: the cell C6 has the error #N/A"),
        ("formulas_without_values.xlsx", "row 6: .*no stored value.*in a spreadsheet.*save it"),
        ("facts_by_hand.pl", "line 3: .*quote it: 'mary-jane'"),
        ("weighted_facts.pl", "line 1: .*ProbLog's `::`"),
    ],
)
def test_faulty_files(name, message):
    with pytest.raises(DataError, match=message):
        read_triples(CASES / name)


def test_a_sheet_with_a_margin_and_an_error_typed_as_text(saved):
    workbook = openpyxl.Workbook()
    for fact in FACTS:
        workbook.active.append([None, *fact])
    workbook.active["D4"] = "#N/A"
    workbook.active["D4"].data_type = "s"
    assert rows(saved(written(workbook.save))) == [*FACTS[:3], ["di", "knows", "#N/A"]]


@pytest.mark.parametrize("packer", PACKERS)
def test_any_format_may_be_packed(saved, packer):
    workbook = written(lambda stream: FRAME.to_excel(stream, index=False))
    for content in (TSV, json.dumps(RECORDS).encode(), FRAME.to_parquet(), workbook):
        assert rows(saved(PACKERS[packer](content))) == FACTS


@pytest.mark.parametrize("packer", PACKERS)
def test_the_limit_on_the_unpacked_size(saved, monkeypatch, packer):
    path = saved(PACKERS[packer](TSV * 2000))
    monkeypatch.setattr(archives, "MAX_RATIO", 2)
    monkeypatch.setattr(archives, "MAX_BYTES", 50_000)
    with pytest.raises(DataError, match=r"more than the limit of 50,000 bytes.*unpack it first"):
        read_triples(path)


@pytest.mark.parametrize("packer", PACKERS)
def test_an_archive_that_is_cut_short(saved, packer):
    with pytest.raises(DataError, match=r"Copy (the file|or save it) again"):
        read_triples(saved(PACKERS[packer](TSV)[:60]))


@pytest.mark.parametrize("pack", [as_zip, as_tar])
def test_a_member_is_named_in_the_path(saved, pack):
    path = saved(pack({"g/train.tsv": TSV, "g/test.tsv": b"a\tr\tb\n"}), "graph")
    with pytest.raises(DataError, match=r"has 2 files.*as in .*graph/g/train\.tsv"):
        read_triples(path)
    with pytest.raises(DataError, match=r"has no valid\.tsv\. It has \['g/train"):
        read_triples(path / "valid.tsv")
    assert rows(path / "g" / "train.tsv") == FACTS


@pytest.mark.parametrize(
    "content",
    [
        *(FRAME.to_json(orient=o) for o in ("records", "split", "index", "columns", "table")),
        json.dumps(FRAME.to_dict("list")),
        json.dumps({"version": 2, "triples": RECORDS}, indent="\t"),
        json.dumps({"nodes": [{"id": "ann"}], "links": RECORDS}),
        "".join(f"{json.dumps(fact)}\n" for fact in FACTS),
        repr(FACTS),
        repr(list(map(tuple, FACTS))),
        "".join(f"({', '.join(fact)}),\n" for fact in FACTS),
        "".join(f"'{s}','{r}','{o}'\n" for s, r, o in FACTS),
    ],
    ids=lambda content: content[:24],
)
def test_shapes_of_json_and_printed_lists(saved, content):
    assert rows(saved(content)) == FACTS


def test_json_numbers_keep_their_spelling_and_a_key_is_chosen(saved):
    path = saved('{"train": [[1.10, "r", 12345678901234567890]], "test": [[1, "r", 2]]}')
    with pytest.raises(DataError, match=r"several keys .*\['train', 'test'\].*sheet="):
        read_triples(path)
    assert rows(path, sheet="train") == [["1.10", "r", "12345678901234567890"]]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ('{"h": "a", "r": "b"}', "the object is empty"),
        ('{"h": null, "r": "b", "t": "c"}', "the subject is empty"),
        ('{"h": "a", "r": "b", "t": ["c", "d"]}', "is no name"),
        ('{"h": "a", "r": "b", "t": "c"', "not valid JSON"),
        ('["a", "b", "c"]', "expected an object"),
    ],
)
def test_faulty_json_lines(saved, second, message):
    with pytest.raises(DataError, match=f"line 2: .*{message}"):
        read_triples(saved(f'{{"h": "a", "r": "b", "t": "c"}}\n{second}\n'))


def test_partitioned_parquet(tmp_path):
    FRAME.to_parquet(tmp_path, partition_cols=["relation"])
    assert sorted(rows(tmp_path)) == FACTS


def test_parquet_with_an_index_or_labels(saved):
    unnamed = FRAME.set_axis(["x", "y", "z"], axis=1)
    assert rows(saved(unnamed.set_index(["x", "y"]).to_parquet())) == FACTS
    assert rows(saved(unnamed.set_axis([7, 3, 9, 1]).to_parquet())) == FACTS
    with pytest.warns(UserWarning, match="'holds' holds only False and True"):
        rows(saved(FRAME.assign(holds=[True, False, True, True]).to_parquet()))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("test-0.parquet", FRAME.to_parquet(), "test and train, which should not be mixed"),
        ("train-1.parquet", FRAME.add_prefix("x").to_parquet(), "the parts of one table only"),
        ("train-1.tsv", TSV, "no Parquet part. Name one file"),
        ("_delta_log/0.json", "{}", "Delta Lake table"),
    ],
    ids=["splits", "tables", "text", "delta"],
)
def test_a_folder_that_is_not_one_table(saved, name, content, message):
    folder = saved(FRAME.to_parquet(), "train-0.parquet").parent
    saved(content, name)
    with pytest.raises(DataError, match=message):
        read_triples(folder)


@pytest.mark.parametrize("name", ["graph.ttl", "graph.nq"])
def test_rdf_by_suffix_and_by_content(saved, name):
    iris = [[f"http://example.org/{cell}" for cell in fact] for fact in FACTS]
    assert rows(CASES / name) == rows(saved((CASES / name).read_bytes())) == iris


@pytest.mark.parametrize(
    ("name", "content", "last"),
    [
        ("g.nt", '<e:a><e:p>"x"@en-GB.# tight', "x@en-GB"),
        ("g.nt", '<e:a> <e:p> "\x00" .', "\x00"),
        ("g.nt", r'<e:\u0061> <e:p> "\U0001F600\ud83d\ude00\t" .', "😀😀\t"),
        ("g.nt", "<e:a> <e:p> _:1.b.", "_:1.b"),
        ("g.ttl", "@prefix : <e:> . :a :p 1.10 .", "1.10"),
        ("g.trig", "PREFIX : <e:> :g { :a :p :b }", "e:b"),
        ("g.owl", RDF_XML.encode("latin-1"), "é@en-GB"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_rdf_terms(saved, name, content, last):
    assert rows(saved(content, name)) == [["e:a", "e:p", last]]


def test_anonymous_nodes_keep_their_names_between_readings_but_not_between_files(saved):
    one, other = (saved(f"@prefix : <e:> . :{n} :p [ :q :b ] .", f"{n}.ttl") for n in "xy")
    assert rows(one) == rows(one)
    assert rows(one)[0][0].startswith("_:") and rows(one)[0][0] != rows(other)[0][0]


def test_an_empty_literal_is_left_out_and_counted():
    with pytest.warns(UserWarning, match="left out 1 of 2 triples"):
        assert len(rows(CASES / "empty_literal.nt")) == 1


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("g.ttl", "@prefix : <e:> .\n:a :p :b .\n:a x:p :b .\n", "line 3: .*not valid Turtle"),
        ("g.nt", "<a> <p> <b>\n<c> <p> <d> .\n", "line 1: .*not valid N-Triples"),
        ("g.nt", "<a> <p> <b .\n<c> .\n", "lacks its closing bracket"),
        ("g.rdf", RDF_XML.removesuffix("</rdf:RDF>").encode("latin-1"), "cut short"),
    ],
    ids=["prefix", "dot", "bracket", "xml"],
)
def test_faulty_rdf(saved, name, content, message):
    with pytest.raises(DataError, match=message):
        read_triples(saved(content, name))


FOREIGN = {
    "Feather": written(FRAME.to_feather),
    "pickle": pickle.dumps(FACTS),
    "npy": written(lambda stream: np.save(stream, FACTS)),
    "npz": written(lambda stream: np.savez(stream, FACTS)),
    "SQLite": b"SQLite format 3\x00\x10\x00",
    "Zstandard": b"\x28\xb5\x2f\xfd\x00",
    "xls": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1",
    "ods": as_zip({"content.xml": "<a/>"}),
    "HTML": FRAME.to_html(),
    "GraphML": '<?xml version="1.0"?>\n<graphml xmlns="x"></graphml>',
    "JSON-LD": '{"@context": {}, "@id": "a"}',
    "YAML": "- head: a\n  relation: r\n  tail: b\n",
    "Graphviz": "digraph G {\n a -> b\n}",
    "Git LFS": "version https://git-lfs.github.com/spec/v1\n",
}


@pytest.mark.parametrize("kind", FOREIGN)
def test_a_format_that_is_not_read_is_named(saved, kind):
    with pytest.raises(DataError, match=f"this is .*{kind}"):
        read_triples(saved(FOREIGN[kind]))
