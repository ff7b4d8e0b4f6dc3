"""Random programs over facts agree with a naive interpreter, whether joined or searched."""

from dataclasses import replace
from functools import partial

import keras
import numpy as np
import pytest
from graph_cases import drawn_graph, frames
from graph_programs import attended, beam, joins
from layer_checks import assert_agrees, assert_close, assert_gradient, run
from naive_interpreter import AGGREGATES, goal_of
from opening_checks import (
    Recorder,
    assert_all_candidates,
    assert_sampled_candidates,
    corrupted,
    keys_of,
)
from program_syntax import SYMBOLS, Aggregate, Attention, Operator, Top, compound
from random_cases import LONE_VARIABLES, seeds

import keras_tprism as tp

pytestmark = LONE_VARIABLES

NORMS = ("reciprocal", "rms_norm", "layer_norm")
MIXED = {"aggregates": tuple(AGGREGATES), "attention": 0.25, "top": 0.4, "more_operators": NORMS}
triples = partial(joins, rank=0, variables="SRO")


def style_of(seed):
    """Even seeds have nothing but sums."""
    return MIXED if seed % 2 else {}


def assert_lookups(layer):
    assert layer.roles == {name: "dense" if name == "D" else "lookup" for name in layer.roles}


def assert_both_modes(case, layer, traced=False):
    assert_agrees(case, layer, traced=traced)
    if case.hide or any(isinstance(atom, Top) for atom in case.atoms):
        assert_agrees(case, layer, expected=partial(case.in_training, case.rows), training=True)


def assert_every_row(case, layer):
    ids = layer.encode(case.frame(case.every), unproved="zero")
    assert_close(np.asarray(layer(case.inputs(ids, case.every))), case.expected(case.every))


def assert_inner_goals(case, layer):
    values = case.values(case.every)
    defined = {clause.predicate for clause in case.program.clauses} - {"ask"}
    inner = [goal for goal in case.interpreter.asked if goal[0] in defined]
    true, false = ([x for x in inner if (x in values) == holds] for holds in (True, False))
    for goal in case.random.sample(true, min(len(true), 2)):
        assert_close(layer.query(compound(*goal)), np.asarray(values[goal][1]))
    for goal in case.random.sample(false, min(len(false), 1)):
        assert not layer.query(compound(*goal)).any()


def assert_joined(case, traced=False):
    layer = case.layer()
    assert_lookups(layer)
    assert_every_row(case, layer)
    assert_both_modes(case, layer, traced)
    if not case.shape and not case.inverse:
        assert_all_candidates(case, layer)
    assert_inner_goals(case, layer)
    return layer


def assert_searched(case):
    layer = case.layer()
    assert "structural" in layer.roles.values()
    assert_every_row(case, layer)
    assert_both_modes(case, layer)
    assert_inner_goals(case, layer)


def aggregates(name):
    """The options for a case whose values would be others under another aggregate."""
    other = Aggregate("mean" if name != "mean" else "max")

    def fit(case):
        return case.depends_on(lambda atom: other if isinstance(atom, Aggregate) else atom)

    return {"fit": fit, "aggregates": (name,)}


def attends(heads):
    def fit(case):
        return any(
            len({goal_of(atom.goal, x) for own, x in instances if own is body}) > 1
            for instances in case.interpreter.instances.values()
            for body, _ in instances
            for atom in body
            if isinstance(atom, Attention) and bool(atom.indices) == heads
        )

    return {"fit": fit, "attention": 0.5}


def ranks(others):
    """With or without other variables in the goal. K must leave something out."""

    def widened(atom):
        if not isinstance(atom, Top):
            return atom
        variables = {x for x in atom.goal.arguments if str(x)[0] in "XA"}
        return replace(atom, counts=(9,)) if (len(variables) > 1) == others else atom

    return {"fit": lambda case: case.depends_on(widened), "top": 0.7, "operators": 0.15}


def normalises(name):
    def fit(case):
        return case.depends_on(lambda atom: Operator("tanh") if atom == Operator(name) else atom)

    return {"fit": fit, "more_operators": (name,) * 12, "operators": 0.4}


CONSTRUCTS = {
    **{name: aggregates(name) for name in AGGREGATES},
    "attention": attends(heads=False),
    "attention_heads": attends(heads=True),
    "top": ranks(others=False),
    "top_each": ranks(others=True),
    **{name: normalises(name) for name in NORMS},
}


@pytest.mark.parametrize("seed", seeds(3, slow=9))
def test_sums_over_facts(seed):
    with drawn_graph(partial(joins, rank=None if seed % 2 else 0), seed) as case:
        assert_joined(case, traced=seed % 4 == 3)


@pytest.mark.parametrize("seed", seeds(1, slow=1))
@pytest.mark.parametrize("construct", CONSTRUCTS)
def test_each_construct_over_facts(construct, seed):
    with drawn_graph(joins, f"{construct} {seed}", **CONSTRUCTS[construct]) as case:
        assert_joined(case, traced=seed % 4 == 3)


@pytest.mark.parametrize("seed", seeds(2, slow=8))
def test_mixed_constructs_over_facts(seed):
    with drawn_graph(partial(joins, rank=None if seed % 2 else 0), seed, **MIXED) as case:
        assert_joined(case, traced=seed % 4 == 1)


@pytest.mark.parametrize("seed", seeds(1, slow=2))
@pytest.mark.parametrize("family", [beam, attended])
def test_models_of_paths_and_of_attention(family, seed):
    options = {"hide": True, "inverse": seed % 2 == 0} if family is beam else {}
    with drawn_graph(family, seed, **options) as case:
        assert_joined(case, traced=seed % 3 == 1)


@pytest.mark.parametrize("seed", seeds(1, slow=3))
def test_a_forced_search(seed):
    with drawn_graph(joins, seed, **style_of(seed)) as case:
        case.force_search()
        assert_searched(case)


@pytest.mark.parametrize("seed", seeds(0, slow=1))
@pytest.mark.parametrize("construct", CONSTRUCTS)
def test_each_construct_over_lists(construct, seed):
    """The members are those of a structural argument, or of lists in the place of the facts."""
    spelled_out = (seed + list(CONSTRUCTS).index(construct)) % 2
    options = CONSTRUCTS[construct] | ({} if spelled_out else {"carried": "L"})
    family = partial(joins, variables="S")
    with drawn_graph(family, f"{construct} list {seed}", **options) as case:
        if spelled_out:
            case.list_facts()
            case.force_search()
        assert_searched(case)


@pytest.mark.parametrize("seed", seeds(1, slow=3))
def test_dense_inputs(seed):
    with drawn_graph(joins, seed, carried="D", **style_of(seed)) as case:
        layer = case.layer()
        assert_lookups(layer)
        assert_every_row(case, layer)
        assert_both_modes(case, layer)


@pytest.mark.parametrize("seed", seeds(1, slow=3))
def test_a_table_without_facts(seed):
    """One table is empty, or all are. Something must still have a proof."""

    def emptied(case):
        facts = case.program.facts
        names = list(facts) if seed % 4 < 2 else [case.random.choice(list(facts))]
        before = case.expected(case.every)
        case.replace_facts(facts | {name: [] for name in names})
        case.rows = case.every
        after = case.expected(case.every)
        case.in_training(case.every)
        return after.any() and case.places() and not np.allclose(before, after)

    with drawn_graph(joins, seed, fit=emptied, **style_of(seed)) as case:
        layer = case.layer()
        assert_lookups(layer)
        assert_both_modes(case, layer, traced=seed % 4 == 2)


def has_candidates(case):
    """Raises `Meaningless` if top/3 meets a tie among the candidates."""
    return all(corrupted(case, name, training=True).any() for name in keys_of(case))


def hiding_matters(case):
    shown = case.expected(case.rows, training=True)
    return not np.allclose(case.in_training(case.rows), shown) and has_candidates(case)


@pytest.mark.parametrize("seed", seeds(2, slow=2))
def test_sampled_candidates_of_joins(seed):
    hide = seed % 4 in (1, 2)
    family, fit = (triples, hiding_matters) if hide else (partial(joins, rank=0), has_candidates)
    with drawn_graph(family, seed, fit=fit, hide=hide, **style_of(seed)) as case:
        assert_sampled_candidates(case, seed)


@pytest.mark.parametrize("seed", seeds(0, slow=1))
@pytest.mark.parametrize("construct", ["std", "attention_heads", "top"])
def test_candidates_on_a_searched_graph(construct, seed):
    options = MIXED | CONSTRUCTS[construct] | {"carried": "P"}
    matters = options.pop("fit")
    family, fit = partial(joins, rank=0, variables="T"), lambda x: matters(x) and has_candidates(x)
    with drawn_graph(family, f"{construct} {seed}", fit=fit, **options) as case:
        case.force_search()
        assert_all_candidates(case, case.layer())
        assert_sampled_candidates(case, seed + 1)


@pytest.mark.parametrize("seed", seeds(0, slow=1))
@pytest.mark.parametrize("family", [beam, attended])
def test_models_of_paths_and_of_attention_when_searched(family, seed):
    with drawn_graph(family, seed) as case:
        case.force_search()
        assert_searched(case)


@pytest.mark.parametrize("seed", seeds(1, slow=3))
def test_all_candidates_in_training_with_hidden_facts(seed):
    name = "OOSR"[seed % 4]
    with drawn_graph(triples, seed, fit=hiding_matters, hide=True, **style_of(seed)) as case:
        symbols = case.program.domains[name]
        shares = case.numbers.normal(size=(len(case.rows), len(symbols)))
        loss = Recorder(shares, negatives=None, corrupt=name)
        layer = case.layer(loss=loss)
        order = [symbols.index(symbol) for symbol in layer.symbols(name)]

        def step(ids):
            layer(ids, training=True)
            return [sum(layer.losses), *loss.given[-1][:2]]

        def naive(weights):
            return corrupted(case, name, weights, training=True)[:, order]

        ids = layer.encode(case.frame(case.rows))
        (_, own, scores), gradients = run(step, ids, layer.trainable_weights, seed % 4 == 1)
        assert_close(own, case.in_training(case.rows))
        assert_close(scores, naive(case.weights))
        assert_gradient(case, layer, gradients, lambda weights: np.sum(naive(weights) * shares))


@pytest.mark.parametrize("seed", seeds(1, slow=3))
@pytest.mark.parametrize(("hide", "inverse"), [(True, False), (True, True), (False, True)])
def test_hidden_and_inverse_facts(hide, inverse, seed):
    def inverses_matter(case):
        return any("inverse(" in str(bindings) for _, bindings in case.interpreter.atoms())

    def fit(case):
        return (not hide or hiding_matters(case)) and (not inverse or inverses_matter(case))

    with drawn_graph(triples, seed, fit=fit, hide=hide, inverse=inverse, **style_of(seed)) as case:
        assert_joined(case, traced=seed % 4 == 3)


def reloaded(model, folder):
    model.save(folder / "model.keras")
    return keras.saving.load_model(folder / "model.keras").layers[0]


@pytest.mark.parametrize("seed", seeds(1, slow=2))
def test_a_saved_layer_keeps_its_facts(seed, tmp_path):
    family, options = (triples, {"hide": True, "inverse": True}) if seed % 3 == 1 else (joins, {})
    with drawn_graph(family, seed, **options, **style_of(seed)) as case:
        model = keras.Sequential([case.layer()])
        model(model.layers[0].encode(case.frame(case.rows)))
        layer = reloaded(model, tmp_path)
        assert_lookups(layer)
        assert_every_row(case, layer)
        assert_both_modes(case, layer)


def rewired(case):
    """Other facts, and more of them, with the same symbols in each column."""

    def shuffled(rows):
        columns = [case.random.sample(column, len(column)) for column in zip(*rows, strict=True)]
        return list(zip(*columns, strict=True))

    return {name: shuffled(rows * 2) for name, rows in case.program.facts.items()}


@pytest.mark.parametrize("seed", seeds(1, slow=3))
def test_replaced_facts(seed, tmp_path):
    family, options = (
        (triples, {"hide": True, "inverse": True}) if seed % 4 in (1, 2) else (joins, {})
    )
    with drawn_graph(family, seed, **options, **style_of(seed)) as case:
        layer, every = case.unadapted(rewired(case)), case.frame(case.every)
        case.assign(layer.adapt(every), case.weights)
        model = keras.Sequential([layer])
        model.predict_on_batch(layer.encode(case.frame(case.rows)))  # Traced on the old facts.
        for name, frame in frames(case.program.facts).items():
            layer.set_facts(name, frame)
        layer.adapt(every)  # For the entities that are in no fact.
        assert_every_row(case, layer)
        assert_both_modes(case, layer)
        ids = layer.encode(case.frame(case.rows))
        assert_close(model.predict_on_batch(ids), case.expected(case.rows))
        assert_every_row(case, reloaded(model, tmp_path))


@pytest.mark.parametrize("seed", seeds(1, slow=3))
def test_a_graph_of_new_entities(seed):
    def renamed(rows):
        return [tuple(f"old_{x}" if x in SYMBOLS["e"] else x for x in row) for row in rows]

    with drawn_graph(triples, seed, nameless=True, hide=seed % 4 > 1, **style_of(seed)) as case:
        layer = case.unadapted({name: renamed(rows) for name, rows in rewired(case).items()})
        case.assign(layer.adapt(case.frame(renamed(case.every))), case.weights)
        tp.predict(layer, case.frame(renamed(case.rows)).drop(columns="O"))
        for name, frame in frames(case.program.facts).items():
            layer.set_facts(name, frame)
        layer.adapt(case.frame(case.every))
        assert sorted(layer.symbols("O")) == sorted(SYMBOLS["e"])
        assert_both_modes(case, layer)
        assert_all_candidates(case, layer)
