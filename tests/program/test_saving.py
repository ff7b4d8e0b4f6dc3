import base64
import io
import json
import os
import pickle
import random
import subprocess
import sys
import zipfile
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import keras_tprism as tp
from keras_tprism import TPrismLayer
from keras_tprism.program import saving

FIXTURES = Path(__file__).parent / "fixtures"

FRESH_PROCESS = """
import subprocess, sys
import keras, numpy as np, pandas as pd
import keras_tprism as tp
from keras_tprism.program import saving
subprocess.Popen = None  # No child, so no Prolog.
model, rows = keras.saving.load_model("model.keras"), pd.read_csv("rows.csv")
layer = model.layers[0]
model.fit(layer.encode(rows), shuffle=False, verbose=0)
np.savez("out.npz", v=layer.get_tensor("v"), q=layer.query("rel(e0,near,e1)"),
         mrr=tp.evaluate(model, rows)["mrr"], text=str(layer.equations()))
"""


@pytest.mark.slow
def test_training_goes_on_in_a_fresh_process_without_prolog(triples, distmult, tmp_path):
    layer = distmult(loss=tp.losses.NegativeSamplingHinge(negatives=4), regularizer="l2")
    model, rows = keras.Sequential([layer]), layer.encode(triples)
    model.compile(tp.optimizers.LazyAdam(0.05))
    model.fit(rows, verbose=0)
    model.save(tmp_path / "model.keras")
    triples.to_csv(tmp_path / "rows.csv", index=False)
    bare = {**os.environ, "PATH": ""}
    subprocess.run([sys.executable, "-c", FRESH_PROCESS], cwd=tmp_path, env=bare, check=True)
    model.fit(rows, shuffle=False, verbose=0)
    out = np.load(tmp_path / "out.npz")
    np.testing.assert_allclose(out["v"], layer.get_tensor("v"), atol=1e-6)
    assert out["q"] == pytest.approx(layer.query("rel(e0,near,e1)"), abs=1e-6)
    assert out["mrr"] == pytest.approx(tp.evaluate(model, triples)["mrr"])
    assert out["text"] == layer.equations()


def everything():
    """A model with each thing that a file must hold."""
    keras.utils.set_random_seed(0)
    source = """
        values(coin, [h, t]).
        tensor_atom(w, [3, 3], symmetric).
        walk(X, S, []) :- operator(net), tensor(in(X), [i]), tensor(b(S), []).
        walk(X, S, [A|As]) :- toss(A, Side), msw(coin, Side), tensor(w, [i,j]), tensor(a, [j,k]),
            tensor(c, []), subgoal(walk(X, S, As), [k]).
    """
    layer = TPrismLayer(
        source=source,
        facts={"toss": pd.DataFrame([["x", "h"], ["y", "t"], ["y", "h"]])},
        tensors={"a": sparse.eye(3, k=1) + sparse.eye(3), "c": 2.0},
        operators={"net": keras.layers.Dense(3)},
    )
    frame = pd.DataFrame({"s": ["p", "q"], "path": [["x"], ["y", "x"]]})
    inputs = [layer.adapt(frame).encode(frame), np.ones((2, 2), "float32")]
    model = keras.Sequential([layer])
    model.compile(tp.optimizers.LazyAdagrad(), "mse")
    model.fit(inputs, np.ones((2, 3)), verbose=0)
    return model, inputs


def test_facts_constants_and_operators_are_saved(tmp_path):
    model, inputs = everything()
    model.save(tmp_path / "model.keras")
    unseen = pd.DataFrame({"s": ["q", "p"], "path": [["y"] * 3, []]})
    expected = model.predict([model.layers[0].encode(unseen), inputs[1]], verbose=0)
    for loaded in (
        keras.saving.load_model(tmp_path / "model.keras"),
        pickle.loads(pickle.dumps(model)),
    ):
        np.testing.assert_array_equal(loaded(inputs), model(inputs))
        rows = loaded.layers[0].encode(unseen)
        np.testing.assert_allclose(loaded([rows, inputs[1]]), expected, atol=1e-6)


@pytest.mark.parametrize("version", range(1, saving.FORMAT_VERSION + 1))
def test_a_file_of_each_format_version_opens(version):
    model = keras.saving.load_model(FIXTURES / f"version_{version}.keras")
    saved = json.loads((FIXTURES / f"version_{version}.json").read_text())
    layer = next(x for x in model.layers if isinstance(x, TPrismLayer))
    rows = layer.encode(pd.DataFrame(saved["rows"]))
    inputs = [rows, np.ones((len(rows), 2), "float32")]
    np.testing.assert_allclose(model(inputs), saved["outputs"], atol=1e-6)
    assert int(model.optimizer.iterations) == 1


def test_a_layer_that_was_saved_unbuilt_keeps_the_labels_of_its_constants():
    config = json.loads((FIXTURES / "version_4_unbuilt.json").read_text())
    assert TPrismLayer.from_config(config).query("toss(head)") == pytest.approx(0.1)


def test_a_saved_model_knows_the_names_of_its_columns():
    model = keras.saving.load_model(FIXTURES / "version_5.keras")
    layer = next(x for x in model.layers if isinstance(x, TPrismLayer))
    with pytest.warns(UserWarning, match=r"adapted to \['s', 'other'\]"):
        layer.encode(pd.DataFrame({"other": ["p"], "s": ["p"]}))


def test_a_newer_format_is_refused(distmult):
    with pytest.raises(tp.TPrismError, match=r"format version 99.*Upgrade"):
        TPrismLayer.from_config({**distmult().get_config(), "format_version": 99})


def test_weights_for_other_symbols_are_refused(distmult, triples, tmp_path):
    other = TPrismLayer("distmult.pl", index_ranges={"i": 8}).adapt(triples.replace("e3", "x"))
    first, second = (keras.Sequential([keras.Input((3,)), x]) for x in (distmult(), other))
    first.save_weights(tmp_path / "m.weights.h5")
    with pytest.raises(ValueError, match="other tensors or symbols"):
        second.load_weights(tmp_path / "m.weights.h5")


def test_altered_equations_are_an_error_or_still_a_model(distmult):
    layer, rng = distmult(initializer="ones"), random.Random(0)
    config, outcomes = layer.get_config(), set()
    packed = base64.b64decode(config["compiled"])
    with zipfile.ZipFile(io.BytesIO(packed)) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    for n in range(200):
        buffer, target = io.BytesIO(), rng.choice([*files, *["state.json"] * 8])
        with zipfile.ZipFile(buffer, "w") as archive:
            for name, content in files.items():
                at = rng.randrange(len(content))
                altered = content[:at] + rng.choice([b"", b"7", b"-", b"x"]) + content[at + 1 :]
                archive.writestr(name, altered if name == target else content)
        data = buffer.getvalue() if n % 10 else packed[: rng.randrange(len(packed))]
        try:
            loaded = TPrismLayer.from_config(
                {**config, "compiled": base64.b64encode(data).decode()}
            )
            outcomes.add(loaded(np.zeros((1, 3), int)).shape[0])
        except tp.TPrismError:
            outcomes.add("error")
    assert outcomes == {1, "error"}
