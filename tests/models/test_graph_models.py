"""Each bundled graph model against its published formula, and through the general path."""

import itertools

import keras
import numpy as np
import pandas as pd
import pytest

import keras_tprism as tp

SIZE = 6
COUNTS = {"S": 9, "R": 2, "O": 9, "T": 3}
GRID = np.indices((COUNTS["S"], COUNTS["R"], COUNTS["O"]))


def as_complex(table):
    return table[:, 0] + 1j * table[:, 1]


def distmult(w):
    return np.einsum("si,ri,oi->sro", w("v"), w("r"), w("v"))


def complex_(w):
    v = as_complex(w("v"))
    return np.einsum("si,ri,oi->sro", v, as_complex(w("r")), v.conj()).real


def cp(w):
    return np.einsum("si,ri,oi->sro", w("v")[:, 0], w("r"), w("v")[:, 1])


def simple(w):
    head, tail = w("v")[:, 0], w("v")[:, 1]
    forward = np.einsum("si,ri,oi->sro", head, w("r")[:, 0], tail)
    return (forward + np.einsum("oi,ri,si->sro", head, w("r")[:, 1], tail)) / 2


def rescal(w):
    return np.einsum("si,rij,oj->sro", w("v"), w("r"), w("v"))


def tucker(w):
    return np.einsum("ikj,si,rk,oj->sro", w("core"), w("v"), w("r"), w("v"))


def transe(w):
    s, r, o = GRID
    return -np.linalg.norm(w("v")[s] + w("r")[r] - w("v")[o], axis=-1)


def rotate(w):
    s, r, o = GRID
    v, turn = as_complex(w("v")), np.exp(1j * np.angle(as_complex(w("r"))))
    return -np.linalg.norm(v[s] * turn[r] - v[o], axis=-1)


def conve(w, net):
    s, r, o = GRID
    kernel, shift, projection, offset = net.get_weights()
    images = np.concatenate([w("v")[s], w("r")[r]], axis=-1).reshape(*s.shape, 4, 3)
    windows = np.lib.stride_tricks.sliding_window_view(images, (2, 2), axis=(-2, -1))
    maps = np.maximum(np.einsum("...hw,hwf->...f", windows, kernel[:, :, 0]) + shift, 0)
    features = np.maximum(maps.reshape(*s.shape, -1) @ projection + offset, 0)
    return (features * w("v")[o]).sum(-1) + w("bias")[o]


def tcomplex(w):
    v, r, t = (as_complex(w(name)) for name in "vrt")
    return np.einsum("si,ri,oi,ti->srot", v, r, v.conj(), t).real


def complex_rules(w, known):
    edges = np.zeros(GRID.shape[1:])
    edges[tuple(known.to_numpy().T)] = 1
    return (
        complex_(w)
        + np.einsum("sao,ra->sro", edges, w("w1"))
        + np.einsum("sax,xbo,rab->sro", edges, edges, w("w2"))
        + np.einsum("sax,xby,yco,rabc->sro", edges, edges, edges, w("w3"))
    )


FORMULAS = (distmult, complex_, cp, simple, rescal, tucker, transe, rotate, conve, tcomplex)
MODELS = {formula.__name__.rstrip("_"): formula for formula in (*FORMULAS, complex_rules)}


def small_net():
    return keras.Sequential(
        [
            keras.layers.Reshape((4, 3, 1)),
            keras.layers.Conv2D(4, 2, activation="relu"),
            keras.layers.Flatten(),
            keras.layers.Dense(SIZE, activation="relu"),
        ]
    )


class Case:
    """A model on a small graph whose symbols are their own ids."""

    def __init__(self, name, **options):
        self.variables = list("SROT" if name == "tcomplex" else "SRO")
        goals = itertools.product(*(range(COUNTS[x]) for x in self.variables))
        self.goals = pd.DataFrame(goals, columns=self.variables)
        self.facts = self.goals.query("O == S + R + 1")
        self.formula, self.extra = MODELS[name], ()
        if name == "conve":
            self.extra = (small_net(),)
            options["operators"] = {"net": self.extra[0]}
        if name == "complex_rules":
            self.extra = (self.facts,)
            options |= {"facts": {"known": self.facts}, "hide": "known"}
        self.layer = tp.TPrismLayer(
            f"{name}.pl",
            index_ranges={"i": SIZE},
            vocabularies={x: list(range(COUNTS[x])) for x in self.variables},
            initializer=keras.initializers.RandomNormal(stddev=0.4),
            seed=0,
            **options,
        ).adapt(self.goals)

    def tensor(self, name):
        """A weight, with one axis for each of its keys."""
        array = self.layer.get_tensor(name).astype("float64")
        return array.reshape((COUNTS["R"],) * (int(name[1]) + 1)) if name[0] == "w" else array

    def expected(self):
        """The formula's score of every goal, with one axis an argument."""
        self.layer.get_tensor("v")  # Builds the operator's weights too.
        return self.formula(self.tensor, *self.extra)


@pytest.fixture(autouse=True)
def seeded():
    keras.utils.set_random_seed(0)


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    keras.utils.set_random_seed(0)
    return Case(request.param)


def test_scores_follow_the_formula(case):
    scores = keras.ops.convert_to_numpy(case.layer(case.layer.encode(case.goals)))
    np.testing.assert_allclose(scores[:, 0], case.expected().ravel(), atol=1e-4)


def test_predictions_follow_the_formula_for_every_open_argument(case):
    expected = case.expected()
    for variable in case.variables:
        queries = case.facts.drop(columns=variable)
        found = tp.predict(case.layer, queries, k=COUNTS[variable], open=variable)
        assert len(found) == len(queries) * COUNTS[variable]
        places = tuple(found[case.variables].to_numpy(int).T)
        np.testing.assert_allclose(found["score"], expected[places], atol=1e-4, err_msg=variable)


def test_ranks_follow_the_formula_on_both_sides(case):
    expected, metrics = case.expected(), tp.evaluate(case.layer, case.facts)
    for side, axis in (("head", 0), ("tail", 2)):
        ranks = (-expected).argsort(axis).argsort(axis) + 1
        own = ranks[tuple(case.facts.to_numpy().T)]
        assert metrics[f"{side}_mrr"] == pytest.approx((1 / own).mean())


@pytest.mark.parametrize(
    "name",
    [x if x in ("complex", "rotate") else pytest.param(x, marks=pytest.mark.slow) for x in MODELS],
)
def test_learns_a_chain_from_sampled_negatives(name):
    case = Case(name, loss=tp.losses.SampledSoftmax(5, group_size=8), inverse=True)
    model = keras.Sequential([case.layer])
    model.compile(tp.optimizers.LazyAdam(0.03), jit_compile=False)
    rows = case.layer.encode(case.facts)
    model.fit(np.tile(rows, (150, 1)), batch_size=len(rows), verbose=0)
    # Chance is 0.31. DistMult scores a pair the same both ways, so it cannot get all right.
    assert tp.evaluate(case.layer, case.facts)["mrr"] > (0.55 if name == "distmult" else 0.8)


def large_plan(name, side):
    """The plan of 300 queries against 500 entities, at 32 dimensions."""
    layer = tp.TPrismLayer(f"{name}.pl", index_ranges={"i": 32}, vocabularies={"v": 500, "r": 4})
    return layer.plan(side, rows=300)


@pytest.mark.parametrize("side", "SO")
@pytest.mark.parametrize(
    ("name", "reals"), [("transe", 32), ("rotate", 64), ("complex", 64), ("simple", 64), ("cp", 32)]
)
def test_ranking_is_one_matrix_product_and_no_array_outgrows_the_scores(name, reals, side):
    plan = large_plan(name, side)
    assert plan.largest == 300 * 500
    assert 1 <= plan.cost / (300 * 500 * reals) < 1.05


def test_a_training_fact_is_hidden_from_its_own_rules():
    case = Case("complex_rules")
    row = case.facts[:1]
    ids, place = case.layer.encode(row), tuple(row.iloc[0])
    without = complex_rules(case.tensor, case.facts[1:])[place]
    assert without != pytest.approx(case.expected()[place], abs=1e-3)
    assert float(case.layer(ids, training=True)[0, 0]) == pytest.approx(without, abs=1e-4)
