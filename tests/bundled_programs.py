"""Every bundled program with a few rows to train on, for any backend.

As a script, `bundled_programs.py FOLDER NAME...` trains each program and saves it in `FOLDER`. It
also opens the files that other backends left there, and checks that they predict the same. The
backends form a ring, in which each opens all files of the one before it, and DistMult's of both.
"""

import sys
from importlib.util import find_spec
from pathlib import Path

import keras
import numpy as np
import pandas as pd
from scipy import sparse

import keras_tprism as tp

NAMES = sorted(path.stem for path in (Path(__file__).parents[1] / "models").glob("*.pl"))
BACKENDS = [x for x in ("tensorflow", "torch", "jax") if find_spec(x)]
RING = pd.DataFrame([(f"e{n}", f"r{k}", f"e{(n + k) % 6}") for n in range(6) for k in (1, 2)])


def reader():
    return {
        "network": keras.Sequential([keras.layers.Flatten(), keras.layers.Dense(10, "softmax")])
    }


def graph(name, rows=RING, **options):
    options.setdefault("index_ranges", {"i": 4})
    loss = tp.losses.SampledSoftmax(3, group_size=5)
    layer = tp.TPrismLayer(f"{name}.pl", loss=loss, inverse=True, **options).adapt(rows)
    return [layer], layer.encode(rows), None


def likelihood(name, rows, *dense, **options):
    loss = tp.losses.NegativeLogLikelihood()
    layer = tp.TPrismLayer(f"{name}.pl", loss=loss, semiring="log", **options).adapt(rows)
    return [layer], [layer.encode(rows), *dense] if dense else layer.encode(rows), None


def labelled(layer, inputs):
    """A dense head gives a program without weights something to train."""
    count = len(keras.tree.flatten(inputs)[0])
    return [layer, keras.layers.Dense(1)], inputs, np.ones((count, 1), "float32")


def case(name):
    """The layers, inputs and labels of a program."""
    rng, nodes = np.random.default_rng(0), np.arange(6)
    images = rng.random((2, 2, 2, 3, 3, 1), "float32")
    edges = pd.DataFrame({"from": nodes, "to": (nodes + 1) % 3})
    match name:
        case "conve":
            net = keras.Sequential([keras.layers.Conv1D(4, 2), keras.layers.Flatten()])
            return graph(name, operators={"net": net})
        case "tcomplex":
            return graph(name, RING.assign(time=[2020, 2021] * 6))
        case "complex_rules":
            return graph(name, facts={"known": RING}, hide="known")
        case "paths" | "paths_complex":
            ranges = dict.fromkeys("ijk", 4)
            return graph(name, facts={"fact": RING}, hide="fact", index_ranges=ranges)
        case "path_rules":
            return graph(name, facts={"fact": RING}, hide="fact", index_ranges={})
        case "distmult_all":
            layer = tp.TPrismLayer(f"{name}.pl", loss=tp.losses.NegativeSamplingHinge())
            return [layer.adapt(RING)], layer.encode(RING), None
        case "grammar":
            return likelihood(name, pd.DataFrame({"words": [["stars", "shine", "near", "stars"]]}))
        case "hmm":
            return likelihood(name, pd.DataFrame({"letters": [list("ab"), list("bab")]}))
        case "crf":
            layer = tp.TPrismLayer("crf.pl", semiring="log", loss=tp.losses.NegativeLogLikelihood())
            return [layer], [rng.random((2, 4, 3), "float32"), rng.integers(3, size=(2, 4))], None
        case "markov_chain":
            return likelihood(name, pd.DataFrame([["a", 1, "b"], ["b", 2, "a"]]))
        case "many_digit_addition":
            sums = pd.DataFrame({"sum": [[1, 0, 0], [0, 0, 0]]})
            return likelihood(name, sums, *images, operators=reader())
        case "mnist_addition":
            return labelled(tp.TPrismLayer(f"{name}.pl", operators=reader()), list(images[0]))
        case "mlp":
            return labelled(tp.TPrismLayer(f"{name}.pl"), rng.random((4, 3), "float32"))
        case "graph_convolution":
            tensors = {"x": rng.random((6, 2)), "d": np.ones(6)}
            layer = tp.TPrismLayer(f"{name}.pl", facts={"edge": edges}, tensors=tensors)
            return labelled(layer.adapt(nodes), layer.encode(nodes))
        case "gcn" | "gat":
            facts = {"edge": edges, "has": pd.DataFrame({"node": nodes, "feature": list("abcabd")})}
            layer = tp.TPrismLayer(f"{name}.pl", facts=facts)
            return labelled(layer.adapt(nodes), layer.encode(nodes))
        case "rgcn":
            return graph(name, facts={"fact": RING})
        case "gin":
            atoms = pd.DataFrame({"molecule": nodes // 3, "atom": nodes, "element": list("CCOCNO")})
            norms = {f"norm{n}": keras.layers.BatchNormalization() for n in (1, 2, 3)}
            facts = {"contains": atoms, "bond": edges}
            layer = tp.TPrismLayer(f"{name}.pl", facts=facts, operators=norms)
            return labelled(layer.adapt(nodes[:2]), layer.encode(nodes[:2]))
        case "transitive_closure":
            edge = sparse.coo_array((np.ones(6), edges.to_numpy().T), shape=(6, 6))
            layer = tp.TPrismLayer(f"{name}.pl", tensors={"edge": edge})
            return labelled(layer, layer.encode(nodes))
    return graph(name)


def trained(name):
    """A model after two steps, which must have moved its outputs, with its inputs."""
    keras.utils.set_random_seed(0)
    layers, inputs, labels = case(name)
    model = keras.Sequential(layers)
    model.compile(tp.optimizers.LazyAdam(0.01), None if labels is None else "mse")
    before = model.predict(inputs, verbose=0)
    losses = model.fit(inputs, labels, epochs=2, shuffle=False, verbose=0).history["loss"]
    assert np.isfinite(losses).all()
    assert not np.allclose(model.predict(inputs, verbose=0), before, rtol=1e-4)
    return model, inputs, labels


def check_others(folder, name):
    """Returns how many files of other backends it checked."""
    _, inputs, labels = case(name)
    own = keras.backend.backend()
    others = [x for x in folder.glob(f"{name}.*.keras") if own not in x.name]
    if name != "distmult":
        others = [x for x in others if BACKENDS[BACKENDS.index(own) - 1] in x.name]
    for path in others:
        loaded, expected = keras.saving.load_model(path), np.load(path.with_suffix(".npz"))
        # Compiling is most of the cost, and `trained` does it for each program on each backend.
        loaded.run_eagerly = own == "tensorflow" and name != "distmult"
        close = {"rtol": 1e-3, "atol": 1e-5, "err_msg": path.name}
        np.testing.assert_allclose(loaded.predict(inputs, verbose=0), expected["saved"], **close)
        loaded.fit(inputs, labels, shuffle=False, verbose=0)
        assert int(loaded.optimizer.iterations) == 3
        loss = loaded.layers[0].get_config()["loss"]
        random = (loss and "negatives" in loss["config"]) or "dropout" in loaded.layers[
            0
        ].equations()
        if not random:  # Each backend draws its own samples and masks.
            np.testing.assert_allclose(loaded.predict(inputs, verbose=0), expected["next"], **close)
    return len(others)


def exchange(folder, name):
    model, inputs, labels = trained(name)
    path = folder / f"{name}.{keras.backend.backend()}.keras"
    model.save(path)
    saved = model.predict(inputs, verbose=0)
    model.fit(inputs, labels, shuffle=False, verbose=0)
    np.savez(path.with_suffix(".npz"), saved=saved, next=model.predict(inputs, verbose=0))
    return check_others(folder, name)


if __name__ == "__main__":
    print(sum(exchange(Path(sys.argv[1]), name) for name in sys.argv[2:]))
