import csv
import datetime
import gzip
import io
import json
import sys

import openpyxl
import pandas as pd
import pytest

from keras_tprism.data import iter_triples, read_triples, text, write_csv
from keras_tprism.errors import DataError

pytestmark = pytest.mark.filterwarnings("error")

ROLES = ["subject", "relation", "object"]
AWKWARD = [
    ["NA", "is", "nan"],
    ["007", "is", "1.10"],
    ['"', "near", "O'Brien"],
    ["東京", "null", "Vienna, Austria; EU"],
    ["#tag", "is", '"Weird Al" Yankovic'],
]
PLAIN = [["a", "likes", "b"], ["c", "knows", "d"]]


def rows(path, *args, **options):
    return read_triples(path, *args, **options).to_numpy().tolist()


def as_csv(table, **options):
    stream = io.StringIO()
    csv.writer(stream, **options).writerows(table)
    return stream.getvalue()


def as_xlsx(formats=(), **sheets):
    workbook, stream = openpyxl.Workbook(), io.BytesIO()
    for title, table in sheets.items():
        sheet = workbook.create_sheet(title)
        for row in table:
            sheet.append(row)
        for cell, number_format in formats:
            sheet[cell].number_format = number_format
    workbook.save(stream)
    return stream.getvalue()


def as_prolog(table):
    quoted = (["'" + name.replace("'", "''") + "'" for name in row] for row in table)
    return "".join(f"rel({', '.join(row)}).\n" for row in quoted)


def as_ntriples(table):
    escaped = ((s, r, o.replace('"', '\\"')) for s, r, o in table)
    return "".join(f'<{s}> <{r}> "{o}" .\n' for s, r, o in escaped)


WRITERS = {
    "tsv": lambda table: "".join("\t".join(row) + "\n" for row in table),
    "tsv, all quoted": lambda table: as_csv(table, delimiter="\t", quoting=csv.QUOTE_ALL),
    "tsv from Excel": lambda table: as_csv(table, delimiter="\t"),
    "commas": as_csv,
    "semicolons": lambda table: as_csv([ROLES, *table], delimiter=";"),
    "spaces": lambda table: as_csv(table, delimiter=" "),
    "xlsx": lambda table: as_xlsx(Facts=[["My facts"], [], ROLES, *table], Notes=[["Hello"]]),
    "parquet": lambda table: pd.DataFrame(table, columns=["x", "y", "z"]).to_parquet(),
    "prolog": as_prolog,
    "ntriples": as_ntriples,
    "json": lambda table: json.dumps(table, indent=1),
    "json lines": lambda table: pd.DataFrame(table).to_json(orient="records", lines=True),
    "tuples": lambda table: "".join(f"{tuple(row)}\n" for row in table),
}


@pytest.mark.parametrize("form", WRITERS)
def test_names_come_through_every_format(saved, form):
    frame = read_triples(path := saved(WRITERS[form](AWKWARD)))
    pd.testing.assert_frame_equal(frame, pd.DataFrame(AWKWARD, columns=ROLES))
    assert rows(saved(gzip.compress(path.read_bytes()))) == AWKWARD


@pytest.mark.parametrize(
    "content",
    [
        "a\tlikes\tb\r\n\r\n\t\t\r\nc\tknows\td",
        "a, likes, b\nc, knows, d \n",
        "  a   likes  b\nc knows\td\n",
        "a,likes,b,\nc,knows,d,\n",
        ",a,likes,b\n,c,knows,d\n",
        "a|likes|b\nc|knows|d\n",
        "sep=;\na;likes;b\nc;knows;d\n",
        "Head,TAIL, Relation\na,b,likes\nc,d,knows\n",
        "Our graph, 2024\n\ns;p;o\na;likes;b\nc;knows;d\n",
        "Graph\nhead relation tail\na likes b\nc knows d\n",
        "# subject\tpredicate\tobject\na\tlikes\tb\nc\tknows\td\n",
        ',source,subject,relation,object,note\n0,web,a,likes,b,"x\ny"\n1,web,c,knows,d,\n',
        "head_id,relation_id,tail_id\na,likes,b\nc,knows,d\n",
        "% People\n:- dynamic likes/2.\nlikes(a, /* ! */ b). knows('\\x63\\',\n  \"d\").",
        '# People\n<a> <likes> <b> . # first\n\n<c><knows>"\\u0064"^^<string>.\n',
    ],
)
def test_layouts(saved, content):
    assert rows(saved(content)) == PLAIN
    assert rows(saved(content.encode("utf-16"))) == PLAIN


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("Who,Whom,Did,n\na,b,likes,1\nc,d,knows,2\n", {"columns": ["who", "Did", "Whom"]}),
        ("a,b,likes,1\nc,d,knows,2\n", {"columns": [0, 2, 1]}),
        ("Title\nWer,Was,Wen\na,likes,b\nc,knows,d\n", {"header": True}),
        ("2\na likes b\nc knows d\n", {"skip_lines": 1}),
        ("a:likes:b\nc:knows:d\n", {"separator": ":"}),
        ("t(a,likes,b).\nu(x,y,z).\nt(c,knows,d).\n", {"predicate": "t"}),
        (as_xlsx(One=AWKWARD, Two=PLAIN), {"sheet": "Two"}),
    ],
    ids=lambda value: "".join(value) if isinstance(value, dict) else "",
)
def test_options(saved, content, options):
    assert rows(saved(content), **options) == PLAIN


@pytest.mark.parametrize(
    ("content", "line", "message"),
    [
        ("a\tr\tb\n\nc\tr\n", 3, "the row is short: expected 3 cells, but found 2"),
        ("a\tr\nc\tr\td\te\nf\tr\tg\nh\tr\ti\n", 1, "the row is short"),
        ("a,r,b\nc,r,d,e\nf,r,g\n", 2, "the row is too long"),
        ("New York,United States\nSan José,Costa Rica\n", 1, "the row is short"),
        ("a,r,b\nc, ,d\n", 2, "the relation is empty"),
        ("a,r,b,1\nc,r,d,2\n", 1, r"found 4.*columns=\[0, 1, 2\]"),
        ("Title\na,r,b\nc,r,d\n", 1, "short row, or a title.*skip_lines=1"),
        ('a,r,b\nc,r,"d\ne,r,f\n', 2, "quotes.*quoted=False"),
        ("a,b;r;c,d\n", 1, "both ',' and ';'.*separator="),
        ("subject,head,relation,object\na,b,r,c\n", 1, "could be the subject"),
        ('a\tr\tb\n"c\td"\tr\te\nf\tr\tg\n', 2, "hold a tab or a line break.*quoted=True"),
        ('a\tr\tb\n"c\nd"\tr\te\nf\tr\tg\n', 2, "hold a tab or a line break.*quoted=True"),
        ("rel(mary-jane, knows, bob).\n", 1, "quote it: 'mary-jane'"),
        ("likes(a, b).\nborn(a, 2020-01-02).\n", 2, "quote it: '2020-01-02'"),
        ("rel(a, likes, b)\nrel(c, knows, d)\n", 1, "full stop"),
        ("likes(a, b).\n1/3 :: likes(c, d).\n", 2, "ProbLog's `::`"),
        ("head,link,tail\na,r,b\n", 1, "header or a fact.*header=True"),
        ("a,r,b\nc,r,d\nhead,relation,tail\n", 3, "looks like a header"),
        ("rel(a,r,b).\n\nrel(X,r,b).\n", 3, "X is a variable"),
        ("rel(a,r,b).\nrel(a,r,c) :- true.\n", 2, "expected a fact"),
        ("rel(a,r,b).\nrel(a,r).\n", 2, "found rel/2"),
        ("rel(a,r,b).\nother(a,r,b).\n", 2, "predicate='rel'"),
        ("<a> <r> <b> .\n<a> <r> .\n", 2, "not valid N-.*object of a triple"),
    ],
)
def test_errors_name_the_line(saved, content, line, message):
    with pytest.raises(DataError, match=f"facts.txt, line {line}: .*{message}") as caught:
        read_triples(saved(content))
    assert caught.value.row == line


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n\n", "found no facts"),
        ("head,relation,tail\n", "found no facts"),
        (as_xlsx(One=PLAIN, Two=PLAIN), "several sheets.*sheet='One'"),
        (as_xlsx(One=[*PLAIN, ["e", "likes"]]), "sheet 'One', row 3: the object is empty"),
        (as_xlsx(One=PLAIN)[:-40], "cannot read it as an xlsx workbook"),
        (WRITERS["parquet"]([*PLAIN, ["e", None, "f"]]), "row 3: the relation is empty"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_other_errors(saved, content, message):
    with pytest.raises(DataError, match=message):
        read_triples(saved(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("h,r,t\na,likes,b\nh,r,t\nc,knows,d\n", "line 3: skipped .* repeat of the header"),
        ("a,likes,b\n# more\nc,knows,d\n", "line 2: skipped .* comment"),
        ("One, two, three\nh,r,t\na,likes,b\nc,knows,d\n", "line 1: skipped .* title"),
    ],
)
def test_no_row_is_skipped_silently(saved, content, message):
    with pytest.warns(UserWarning, match=message):
        assert rows(saved(content)) == PLAIN


def test_an_unknown_header_is_pointed_out(saved):
    path = saved(as_csv([["Wer", "Was", "Wen"], *PLAIN * 3]))
    with pytest.warns(UserWarning, match="line 1: .*header=True"):
        assert len(rows(path)) == 7
    assert len(rows(path, header=False)) == 7


def test_other_numbers_of_columns(saved):
    path = saved("Year,tail,head,relation\n1999,b,a,met\n")
    expected = [{"subject": "a", "relation": "met", "object": "b", "Year": "1999"}]
    assert read_triples(path, 4).to_dict("records") == expected
    assert read_triples(path, ["head", "relation", "tail", "year"]).to_dict("records") == expected
    assert rows(saved("at(a, met, b, 1999).\n"), 4) == [["a", "met", "b", "1999"]]
    assert rows(saved("edge(a, b).\n"), 2) == [["a", "b"]]
    assert rows(saved("New York\nRome\n"), 1) == [["New York"], ["Rome"]]


def test_spreadsheet_cells_read_as_shown(saved):
    table = [[7, "costs", 1.1], [12.0, "on", datetime.datetime(2020, 1, 2)]]
    path = saved(as_xlsx([("A1", "000"), ("C1", "0.00")], Facts=table))
    assert rows(path) == [["007", "costs", "1.10"], ["12", "on", "2020-01-02"]]


def test_a_missing_library_names_the_extra(saved, monkeypatch):
    path = saved(as_xlsx(Facts=PLAIN))
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(DataError, match=r"needs openpyxl.*keras-tprism\[files\]"):
        read_triples(path)


@pytest.mark.parametrize("form", WRITERS)
def test_chunks_add_up_to_the_file(saved, monkeypatch, form):
    monkeypatch.setattr(text, "BLOCK_BYTES", 100)
    table = AWKWARD + [[f"e{n}", "next", f"e{n + 1}"] for n in range(440)] + AWKWARD
    chunks = list(iter_triples(saved(WRITERS[form](table)), chunk_size=200))
    assert [len(chunk) for chunk in chunks] == [200, 200, 50]
    pd.testing.assert_frame_equal(pd.concat(chunks), pd.DataFrame(table, columns=ROLES))


def test_lines_are_counted_across_blocks_and_quoted_breaks(saved, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 7)
    with pytest.raises(DataError, match="line 602: the row is short"):
        read_triples(saved("h,r,t,note\n" + 'a,r,b,"one\ntwo"\n' * 300 + "a,r\n"))


def test_written_names_are_not_formulas(tmp_path):
    names = ["=1+1", "@x", "-a", "-5", "é", "a\r=1"]
    frame = pd.DataFrame({"=name": pd.Categorical(names), "score": -0.5})
    stream = io.StringIO()
    write_csv(frame, stream)
    expected = "'=name,score\n'=1+1,-0.5\n'@x,-0.5\n'-a,-0.5\n-5,-0.5\né,-0.5\n\"a\r=1\",-0.5\n"
    assert stream.getvalue() == expected
    write_csv(frame.set_index("=name"), tmp_path / "out.csv", index=True)
    assert (tmp_path / "out.csv").read_bytes() == expected.replace("\n", "\r\n").encode("utf-8-sig")
    assert frame["=name"].tolist() == names
