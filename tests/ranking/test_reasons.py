"""The chains of facts behind an answer."""

import keras
import numpy as np
import pandas as pd
import pytest

import keras_tprism as tp
from keras_tprism import TPrismLayer
from keras_tprism.layer import queries


def frame(text):
    return pd.DataFrame([row.split() for row in text.split(",")])


FACTS = frame("a p b, b q c, a q d, d q c, e p c, a p e, f p g")


def chains(layer, query, answer, **options):
    found = tp.predict(layer, query, candidates=[answer], **{"explain": True, **options})
    return found["chains"].item()


def texts(*arguments, **options):
    return [chain.text for chain in chains(*arguments, **options)]


@pytest.mark.parametrize("hide", ["fact", None])
def test_a_chain_of_rules_contributes_its_weight_and_an_inverse_is_read_backwards(hide):
    options = {"hide": hide, "inverse": True, "initializer": "zeros"}
    layer = TPrismLayer("path_rules.pl", facts={"fact": FACTS}, **options).adapt(FACTS)
    for key, weight in {"p,p,q": 2, "p,p,inverse(p)": 9, "p,q,q": 3, "p,p,p": -1}.items():
        layer.set_tensor(f"two({key})", weight)
    found = chains(layer, "rel(a,p,X)", "c")
    assert [x.text for x in found] == ["a -q-> d -q-> c", "a -p-> b -q-> c"]
    assert [(x.drop, x.gain, x.contribution) for x in found] == [(3, 3, 3), (2, 2, 2)]
    assert len(chains(layer, "rel(a,p,X)", "c", explain=1)) == 1
    layer.set_tensor("two(inverse(p),inverse(q),inverse(p))", 1)
    (found,) = chains(layer, "rel(X,p,c)", "a")
    assert found.text == "c <-q- b <-p- a"
    assert found.facts == (("fact", ("b", "q", "c"), True), ("fact", ("a", "p", "b"), True))
    assert texts(layer, "rel(a,R,c)", "p")[0] == "a -q-> d -q-> c"
    assert texts(layer, "rel(f,p,X)", "f") == ["f -p-> g <-p- f"]


def test_embeddings_are_no_part_of_a_chain_and_an_answer_without_one_says_so():
    options = {"facts": {"known": FACTS}, "index_ranges": {"i": 2}}
    layer = TPrismLayer("complex_rules.pl", **options).adapt(FACTS)
    for name in ("w1", "w2", "w3"):
        layer.set_tensor(name, np.zeros_like(layer.get_tensor(name)))
    layer.set_tensor("w2(p,p,q)", 5)
    found = tp.predict(layer, "rel(a,p,X)", explain=True).set_index("O")
    assert found.loc["c", "reason"] == "a -p-> b -q-> c"
    assert found.loc["c", "chains"][0].contribution == pytest.approx(5)
    assert found.loc["g", "reason"].startswith("no chain") and found.loc["g", "chains"] == []
    queries = pd.DataFrame({"S": ["a", "f"], "R": "p"}, index=[7, 7])
    assert len(tp.predict(layer, queries, 1, explain=True)["chains"]) == 2
    assert tp.predict(layer, "rel(a,p,X)", candidates=["b"], known=FACTS, explain=True).empty


@pytest.mark.parametrize("semiring", ["real", "log"])
def test_facts_of_several_names_and_kinds_of_entity(semiring):
    source = "likes(U,I) :- bought(U,J), genre(J,G), genre(I,G), tensor(w(G),[])."
    facts = {"bought": frame("ann dune, bo emma"), "genre": frame("dune sf, ubik sf, emma love")}
    layer = TPrismLayer(source=source, facts=facts, initializer="ones", semiring=semiring)
    assert texts(layer, "likes(ann,I)", "ubik") == ["ann -bought-> dune -genre-> sf <-genre- ubik"]
    assert texts(layer, "likes(U,ubik)", "ann") == ["ubik -genre-> sf <-genre- dune <-bought- ann"]
    assert texts(layer, "likes(ann,I)", "emma") == []


def test_chains_that_stand_in_for_each_other_are_both_found():
    source = "rel(S,O) :- aggregate(max), fact(S,A,X), fact(X,A,O), tensor(w(A),[])."
    facts = frame("a p b, b p d, a p c, c p d, a q e, e p d")
    layer = TPrismLayer(source=source, facts={"fact": facts}, initializer="ones")
    found = chains(layer, "rel(a,O)", "d")
    assert sorted(x.text for x in found) == ["a -p-> b -p-> d", "a -p-> c -p-> d"]
    assert [(x.drop, x.gain) for x in found] == [(0, 1), (0, 1)]


def test_where_no_facts_link_the_arguments_chains_start_at_each():
    source = """rel(S,O) :- h(S), h(O).
        h(X) :- tensor(v(X),[]).
        h(X) :- edge(X,Y), tensor(v(Y),[])."""
    layer = TPrismLayer(source=source, facts={"edge": frame("a b, c d")})
    layer.set_tensor("v", pd.DataFrame([1, 5, 1, 2], list("abcd")))
    assert texts(layer, "rel(a,O)", "c") == ["a -edge-> b", "c -edge-> d"]


def test_a_program_without_joined_facts_is_refused(distmult):
    with pytest.raises(tp.TPrismError, match=r"layer\.explain.*no facts are joined"):
        tp.predict(distmult(), "rel(e0,near,X)", explain=True)
    with pytest.raises(ValueError, match="explain must be"):
        tp.predict(distmult(), "rel(e0,near,X)", explain="yes")


def test_proofs_over_many_facts_point_to_the_chains(triples, monkeypatch):
    monkeypatch.setattr(queries, "_MOST_GROUND_NODES", 100)
    layer = TPrismLayer("paths.pl", facts={"fact": triples}, hide="fact").adapt(triples)
    with pytest.raises(tp.ProgramError, match=r"tp\.predict\(layer, query, explain=True\)"):
        layer.explain("rel(e0,near,e1)")


@pytest.mark.slow
def test_removing_the_best_chain_costs_more_than_removing_other_facts_nearby():
    keras.utils.set_random_seed(0)
    random, size = np.random.default_rng(0), 40
    parent = random.permutation(size)
    rows = [(n, "parent", parent[n]) for n in range(size)]
    rows += [(n, "knows", other) for n in range(size) for other in random.choice(size, 2)]
    goals = [(n, "grandparent", parent[parent[n]]) for n in range(size) if parent[parent[n]] != n]
    # With the goals among the facts, the answer would be whoever lacks a grandchild.
    train, test = pd.DataFrame(rows).drop_duplicates(), pd.DataFrame(goals[:4])
    source = tp.prolog.Source.from_file("paths.pl").texts()[0].replace("hops(6)", "hops(2)")
    loss = tp.losses.SampledSoftmax(None)
    layer = TPrismLayer(source=source, facts={"fact": train}, hide="fact", inverse=True, loss=loss)
    model = keras.Sequential([layer.adapt(train, goals)])
    model.compile(optimizer=keras.optimizers.Adam(0.01))
    model.fit(layer.encode(goals[4:]), batch_size=16, epochs=10, verbose=0)
    stored = list(train.itertuples(index=False, name=None))

    def score(goal, without):
        layer.set_facts("fact", [fact for fact in stored if fact not in without])
        return float(keras.ops.convert_to_numpy(layer(layer.encode([goal]))).item())

    for goal in test.itertuples(index=False, name=None):
        whole = score(goal, ())
        best = chains(layer, f"rel({goal[0]},grandparent,X)", goal[2])[0]
        own = [fact.arguments for fact in best.facts]
        assert [fact[1] for fact in own] == ["parent", "parent"]
        near = [x for x in stored if x not in own and {x[0], x[2]} & {goal[0], goal[2]}]
        others = [near[n] for n in random.choice(len(near), len(own), replace=False)]
        assert whole - score(goal, own) == pytest.approx(best.drop, rel=1e-3)
        assert best.drop > whole - score(goal, others)


ROADS = """
d(X,Y) :- {0} road(X,Y,E), tensor(w(E),[]).
d(X,Z) :- {0} road(X,Y,E), road(Y,Z,F), tensor(w(E),[]), tensor(w(F),[]).
"""


def roads(aggregate="", **options):
    weights = np.exp(-pd.Series({"p": 1, "q": 1, "r": 10}))
    given = {"facts": {"road": frame("a b p, b c q, a c r")}, "tensors": {"w": weights}}
    return TPrismLayer(source=ROADS.format(aggregate), **given, **options)


@pytest.mark.parametrize(("semiring", "gain"), [("max", np.exp(-2)), ("log_max", np.inf)])
def test_the_shortest_route_comes_first(semiring, gain):
    best, other = chains(roads(semiring=semiring), "d(a,Y)", "c")
    assert (best.text, other.text) == ("a -road(p)-> b -road(q)-> c", "a -road(r)-> c")
    assert best.gain == pytest.approx(gain) and other.drop == 0


def test_a_minimum_gets_a_warning():
    with pytest.warns(UserWarning, match=r"d\(X,Y\) takes a minimum"):
        chains(roads("aggregate(min),"), "d(a,Y)", "c")
