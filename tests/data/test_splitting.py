import numpy as np
import pandas as pd
import pytest

from keras_tprism.data import split
from keras_tprism.errors import DataError

pytestmark = pytest.mark.filterwarnings("ignore:`(valid|test)` lacks")


def triples(rows):
    return pd.DataFrame(rows, columns=["subject", "relation", "object"])


def symbols(frame):
    return {*frame["subject"], *frame["object"]}, set(frame["relation"])


@pytest.fixture
def graph():
    rows = np.random.default_rng(0).integers(0, [600, 40, 600], (1000, 3))
    return triples(rows).drop_duplicates().astype(str)


def test_parts_have_their_sizes_and_training_has_every_symbol(graph):
    parts = split(graph, 0.1, 150)
    assert [len(part) for part in parts] == [750, 100, 150]
    assert symbols(parts.train) == symbols(graph)
    pd.testing.assert_frame_equal(pd.concat(parts).sort_index(), graph)


def test_the_seed_decides(graph):
    assert split(graph, seed=1).test.equals(split(graph, seed=1).test)
    assert not split(graph, seed=1).test.equals(split(graph, seed=2).test)


def test_copies_stay_together(graph):
    train, valid, test = split(pd.concat([graph, graph]), 0, 50)
    assert (len(valid), len(test), len(test.drop_duplicates())) == (0, 100, 50)
    assert train.merge(test).empty


def test_the_size_that_the_error_offers_works_with_any_seed(graph):
    with pytest.raises(DataError, match=r"Cannot hold out 900 of 1,000 .* Up to 6\d\d") as caught:
        split(graph, 0, 0.9)
    for seed in range(3):
        train, _, test = split(graph, 0, caught.value.value, seed=seed)
        assert len(test) == caught.value.value
        assert symbols(train) == symbols(graph)
    assert len(split(graph, 0, 0.9, shrink=True).test) == caught.value.value


def test_a_star_has_nothing_to_spare():
    star = triples([("hub", "has", leaf) for leaf in "abcd"])
    with pytest.raises(DataError, match="Up to 0 are possible"):
        split(star)
    assert [len(part) for part in split(star, shrink=True)] == [4, 0, 0]


def test_subjects_and_objects_share_symbols_but_times_do_not():
    pair = triples([("a", "r", "b"), ("b", "r", "a")])
    assert len(split(pair, 0, 1).test) == 1
    with pytest.warns(UserWarning, match="the column 'time'"):
        assert split(pair.assign(time=["a", "b"]), 0, 1, shrink=True).test.empty
    assert split(pair, 0, 1, entity_columns=[], shrink=True).test.empty


@pytest.mark.parametrize(
    "kind",
    [
        pd.DataFrame.to_numpy,
        lambda frame: frame.to_numpy().astype(int),
        lambda frame: frame.to_records(index=False),
        lambda frame: frame.to_numpy().tolist(),
        lambda frame: list(frame.itertuples(index=False, name=None)),
    ],
)
def test_arrays_and_lists_split_as_a_frame_does(graph, kind):
    for part, expected in zip(split(kind(graph)), map(kind, split(graph)), strict=True):
        assert type(part) is type(expected)
        assert np.array_equal(part, expected)


def test_roles_follow_the_names_of_the_columns():
    pair = pd.DataFrame([("a", "b", "r"), ("b", "a", "r")], columns=["head", "tail", "relation"])
    assert len(split(pair, 0, 1).test) == 1
    assert split(pair.to_numpy(), 0, 1, shrink=True).test.size == 0


@pytest.mark.filterwarnings("error")
def test_a_relation_that_a_part_lacks_is_named():
    common = [(a, relation, b) for a in "abcdef" for b in "abcdef" for relation in ("r", "s")]
    assert len(split(common, 20, 20).test) == 20
    with pytest.warns(UserWarning, match=r"^`test` lacks 1 of the 3 relations: \['rare'\]"):
        split([*common, ("a", "rare", "b")], 0, 20)


def test_bad_input(graph):
    for wrong in ("facts.tsv", np.arange(9), ["ann", "likes", "tea"]):
        with pytest.raises(DataError, match="Expected a DataFrame, a two-dimensional array"):
            split(wrong)
    with pytest.raises(DataError, match="Row 1 has 2 cells, but row 0 has 3"):
        split([("a", "r", "b"), ("a", "r")])
    with pytest.raises(DataError, match=r"`test` .* Received: 1\.5"):
        split(graph, test=1.5)
    graph.loc[7, "object"] = None
    with pytest.raises(DataError, match="Row 7 has no value in the column 'object'"):
        split(graph)


@pytest.mark.parametrize("kind", [list, np.array])
def test_cells_that_are_lists_split_as_names_do(graph, kind):
    nested = graph.assign(**{x: [kind([y, y]) for y in graph[x]] for x in ("subject", "object")})
    for part, expected in zip(split(nested), split(graph), strict=True):
        assert part.index.equals(expected.index)
        assert type(part["subject"].iloc[0]) is type(kind([]))


@pytest.mark.parametrize("cell", [int, float, lambda n: (n, "x")], ids=["int", "float", "list"])
def test_a_number_and_its_text_make_copies_of_one_fact(cell):
    numbers = np.unique(np.random.default_rng(0).integers(0, 30, (200, 3)), axis=0).tolist()
    forms = [[cell(n) for n in row] for row in numbers]
    forms += [[cell(str(n)) if cell not in (int, float) else str(n) for n in x] for x in numbers]
    parts = split(pd.DataFrame(forms, index=[*range(len(numbers))] * 2, dtype=object), 20, 20)
    assert [len(part) for part in parts[1:]] == [40, 40]
    assert set(parts.train.index).isdisjoint([*parts.valid.index, *parts.test.index])


def test_texts_that_spell_one_number_differently_stay_apart():
    frame = triples([(s, "r", o) for s in ("7", "07", "7.0", 1) for o in ("7", "07", "7.0", 1)])
    assert len(split(frame, 0, 12).test) == 12


def test_facts_that_differ_only_in_a_further_column(graph):
    twice = pd.concat([graph.assign(origin="a"), graph.assign(origin="b")])
    with pytest.warns(UserWarning, match=r"only in the columns \['origin'\]") as caught:
        train, valid, test = split(twice)
    leaked = pd.concat([valid, test]).index.isin(train.index).sum()
    assert str(caught[-1].message).startswith(f"{leaked} held-out")


@pytest.mark.filterwarnings("error:.*only in the columns")
def test_the_cures_for_a_further_column(graph):
    twice = pd.concat([graph.assign(origin="a"), graph.assign(origin="b")])
    assert len(split(twice, entity_columns=["subject", "object"]).test) == 200
    train, _, test = split(twice.set_index("origin"))
    assert train.merge(test).empty


def test_a_column_of_ids_is_named_as_the_cause(graph):
    with pytest.raises(DataError, match="own value in the column 'index'"):
        split(graph.reset_index())
    with pytest.warns(UserWarning, match="Only 0 facts are held out.*'index'"):
        split(graph.reset_index(), shrink=True)
