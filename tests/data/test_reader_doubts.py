"""A table is read right where that is certain. Elsewhere a message names the argument to pass."""

import warnings
from pathlib import Path

import pandas as pd
import pytest

from keras_tprism import datasets
from keras_tprism.data import iter_triples, read_triples, role_order, text
from keras_tprism.errors import DataError

pytestmark = pytest.mark.filterwarnings("error")

CASES = Path(__file__).parent / "cases"
FACTS = [
    ["ann", "likes", "tea"],
    ["bob", "likes", "jam"],
    ["cy", "knows", "ann"],
    ["di", "knows", "bob"],
]


def rows(path, *args, **options):
    return read_triples(path, *args, **options).to_numpy().tolist()


def table(line, header="", marks="    "):
    """The facts, each as `line` lays out its subject, relation, object and mark."""
    body = (line.format(*fact, mark) for fact, mark in zip(FACTS, marks, strict=True))
    return "\n".join([header, *body, ""]).lstrip("\n")


@pytest.mark.parametrize("path", sorted(CASES.glob("header_*")), ids=lambda path: path.name)
def test_headers_of_other_programs(path):
    assert rows(path) == FACTS


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("x_name,relation,y_name", "{0},{1},{2}"),
        ("?s,?p,?o", "{0},{1},{2}"),
        ("V1,V2,V3", "{0},{1},{2}"),
        ("_c0,_c1,_c2", "{0},{1},{2}"),
        ("from,to,kind", "{0},{2},{1}"),
        ("~from,~to,~label", "{0},{2},{1}"),
        ("relation,drug,disease", "{1},{0},{2}"),
        (",wer,was,wen", "{3},{0},{1},{2}"),
        ("| who | did | what |\n| --- | --- | --- |", "| {0} | {1} | {2} |"),
        ("", "| {0} | {1} | {2} |"),
        ("", ",{0},{1},{2}"),
    ],
)
def test_the_data_shows_whether_there_is_a_header(saved, header, line):
    assert rows(saved(table(line, header, range(4)))) == FACTS


@pytest.mark.parametrize(
    "header", ["drug,effect,disease", "主語,述語,目的語", "n.name,type(r),m.id"]
)
def test_a_first_row_unlike_the_rest(saved, header):
    path = saved(table("{0},{1},{2}", header))
    with pytest.warns(UserWarning, match=r"line 1: .*header=True .* header=False"):
        assert len(rows(path)) == 5
    assert rows(path, header=True) == FACTS
    assert len(rows(path, header=False)) == 5


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("from,type,to,subject", "'subject' for the subject, though 'from' goes better with 'to'"),
        ("head_id,relation,tail_id,tail", "'tail' for the object, though 'tail_id'"),
    ],
)
def test_a_sure_name_beside_a_pair_of_others(saved, header, cause):
    path = saved(table("{0},{1},{2},{3}", header, "wxyz"))
    for count in (3, 4):
        with pytest.warns(UserWarning, match=f"line 1: took {cause}"):
            rows(path, count)
    assert rows(path, columns=header.split(",")[:3]) == FACTS


@pytest.mark.parametrize("header", ["subject,relation,object,source", "head,relation,to,value_id"])
def test_a_further_name_that_pairs_with_neither_end(saved, header):
    assert rows(saved(table("{0},{1},{2},{3}", header, "wxyz"))) == FACTS


@pytest.mark.parametrize(
    ("line", "place", "order"),
    [("{0},{2},{1}", "last", [0, 2, 1]), ("{1},{0},{2}", "first", [1, 0, 2])],
)
def test_a_relation_in_another_column(saved, line, place, order):
    path = saved(table(line))
    with pytest.warns(UserWarning, match=f"the {place} column looks like the relation") as caught:
        rows(path)
    assert f"If so, pass columns={order}" in str(caught[0].message)
    assert rows(path, order) == FACTS
    assert len(rows(path, [0, 1, 2])) == 4


@pytest.mark.parametrize(
    "content", ["e1,near,e2\na,in,b\nc,in,b", "s,t\na,b", "type,start\na,b", "x1,v2\na,b"]
)
def test_a_fact_that_resembles_a_header_is_kept(saved, content):
    facts = [line.split(",") for line in content.split("\n")]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*unlike the rest")
        assert rows(saved(content), len(facts[0]))[0] == facts[0]


def test_the_header_of_a_list_of_edges(saved):
    assert rows(saved("source,target\na,b\n"), 2) == [["a", "b"]]


def test_the_layout_of_openke():
    path = CASES / "train2id.txt"
    with pytest.raises(DataError, match=r"OpenKE.* skip_lines=1 and columns=\[0, 2, 1\]"):
        rows(path)
    with pytest.warns(UserWarning, match="the last column looks like the relation"):
        rows(path, skip_lines=1)
    assert rows(path, [0, 2, 1], skip_lines=1)[:2] == [["0", "0", "1"], ["2", "0", "3"]]


def test_the_advice_on_a_label_keeps_the_true_rows():
    advice = r"'label' .*columns=\[0, 1, 2, 3\] and take frame\[frame\['label'\] == '1'\]"
    with pytest.warns(UserWarning, match=advice):
        rows(CASES / "labelled.tsv")
    frame = read_triples(CASES / "labelled.tsv", [0, 1, 2, 3])
    assert frame[frame["label"] == "1"].iloc[:, :3].to_numpy().tolist() == FACTS


@pytest.mark.parametrize("header", ["h,r,t,label", "head_id,relation_id,tail_id,label", "s,p,o,y"])
@pytest.mark.parametrize("marks", ["1 -1", "True False", "1.0 0.0", "pos neg"])
def test_labels_in_other_spellings(saved, header, marks):
    true, false = marks.split()
    with pytest.warns(UserWarning, match=f"may mark rows as false.* == '{true}'"):
        assert rows(saved(table("{},{},{},{}", header, [true, false, true, true]))) == FACTS
    assert rows(saved(table("{},{},{},{}", header, [true] * 4))) == FACTS


def test_a_false_row_far_down_is_noticed(saved, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 1000)
    path = saved("h,r,t,label\n" + "a,likes,b,1\n" * 900 + "b,likes,a,0\n")
    with pytest.warns(UserWarning, match="'label' holds only 0 and 1"):
        list(iter_triples(path, chunk_size=100))


@pytest.mark.parametrize(
    ("line", "order"), [("{0},{1},{2},{3}", "0, 1, 2, 3"), ("{3},{0},{1},{2}", "1, 2, 3, 0")]
)
def test_labels_without_a_header(saved, line, order):
    with pytest.raises(DataError, match=rf"may mark rows as false.*columns=\[{order}\]"):
        rows(saved(table(line, marks="1011")))


@pytest.mark.parametrize(
    ("line", "header", "message"),
    [
        ("{0},{2},{3}", "", "read as the object, but holds only 0 and 1"),
        ("{0},{2},{3}", "source,target,label", "'label' is read as the relation"),
        ("<{0}>\t<{1}>\t<{2}>", "", "begins with a bracket or a quote"),
        ("b'{0}',b'{1}',b'{2}'", "", "begins with a bracket or a quote"),
        ("({0} {1} {2})", "", "does not close"),
        ("- [{0}, {1}, {2}]", "", "does not close"),
        ("{0} {1} {2}.", "", "ends in punctuation"),
    ],
)
def test_cells_that_may_be_no_names(saved, line, header, message):
    path = saved(table(line, header, "1011"))
    with pytest.warns(UserWarning, match=f"{message}.*right as read, pass columns="):
        rows(path)
    assert len(rows(path, [0, 1, 2])) == 4


@pytest.mark.parametrize("twin", ["Zoe\u0308 Ray", "Zoë\xa0Ray", "Zoë \uff32ay"])
def test_one_name_in_two_encodings(saved, twin):
    with pytest.warns(UserWarning, match="look alike, but are read as two names"):
        assert rows(saved(f"Zoë Ray,likes,tea\nann,knows,{twin}\n"))[1][2] == twin


def test_relations_that_differ_in_case_are_doubted_and_entities_are_not(saved):
    with pytest.warns(UserWarning, match="'knows' and 'KNOWS' look alike"):
        rows(saved("ann,knows,bob\nbob,KNOWS,cy\n"))
    assert len(rows(saved("Apple,sells,phone\napple,is,fruit\n"))) == 2


def test_a_line_break_in_the_last_cell_of_a_tsv_file(saved):
    path = saved('ann\tlikes\ttea\nbob\tlikes\t"red\njam"\ncy\tknows\tann\n')
    with pytest.raises(DataError, match=r"line 3: .*pass quoted=True"):
        rows(path)
    assert rows(path, quoted=True)[1] == ["bob", "likes", "red\njam"]


def test_optional_cells():
    with pytest.raises(DataError, match=r"line 2: .*pass columns=\[0, 1, 2\]"):
        rows(CASES / "ragged_dates.tsv")
    assert rows(CASES / "ragged_dates.tsv", [0, 1, 2]) == FACTS


def test_a_name_with_a_comma_is_not_taken_for_optional_cells(saved):
    path = saved("1,a,in,b\n" * 30 + "1,Vienna, Austria,in,Europe\n")
    with pytest.raises(DataError, match="line 31: the row is too long"):
        rows(path, [1, 2, 3])


def test_the_bundled_graph_raises_no_doubt():
    assert list(map(len, datasets.load("geonames"))) == [3102, 200, 200]


def test_public_graphs_raise_no_doubt(shared_data):
    graphs = [path.parent for path in shared_data.glob("*/valid.tsv.gz")]
    assert graphs
    for path in (path for graph in graphs for path in graph.glob("*.tsv.gz")):
        expected = pd.read_csv(path, sep="\t", header=None, dtype=str, na_filter=False)
        assert (read_triples(path).to_numpy() == expected.to_numpy()).all(), path


@pytest.mark.parametrize(
    ("names", "order"),
    [
        (["subject", "relation", "object"], [0, 1, 2]),
        (["Head", "Tail", "Relation"], [0, 2, 1]),
        (["tail_id", "head_id", "relation_id"], [1, 2, 0]),
        (["source", "target", "kind"], [0, 2, 1]),
        (["x", "relation", "y"], None),
        (["head", "subject", "object"], None),
        (["head", "relation", "tail", "year"], None),
        (range(3), None),
    ],
)
def test_role_order(names, order):
    assert role_order(names) == order


@pytest.mark.parametrize("marks", ["WAHR FALSCH", "VRAI FAUX", "VERDADERO FALSO", "ИСТИНА ЛОЖЬ"])
def test_labels_in_the_language_of_a_spreadsheet(saved, marks):
    path = saved(table("{0};{1};{2};{3}", "head;relation;tail;label", marks.split() * 2))
    with pytest.warns(UserWarning, match=f"read as a true fact.*== '{marks.split()[0]}'"):
        rows(path)


def test_the_quotes_that_excel_puts_around_a_comma_between_tabs(saved):
    text = table("{0}\t{1}\t{2}") + 'ann\tknows\t"Smith, J"\n'
    with pytest.warns(UserWarning, match=r'such as "Smith, J".*quoted=True.*quoted=False'):
        rows(saved(text))
    assert rows(saved(text), quoted=True)[-1][2] == "Smith, J"
    assert rows(saved(text), quoted=False)[-1][2] == '"Smith, J"'
    assert rows(saved(text + 'bob\tlikes\t"Help"\n'))[-1][2] == '"Help"'


def test_a_predicate_of_three_arguments_among_those_of_two(saved):
    path = saved("likes(ann, bob).\nborn(ann, paris, 1950).\n")
    with pytest.warns(UserWarning, match=r"likes/2 is its name.*born/3 is its second argument"):
        rows(path)
    assert rows(path, predicate="likes") == [["ann", "likes", "bob"]]
