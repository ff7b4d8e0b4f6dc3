import json
import subprocess
import sys
import warnings

import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_tprism as tp
from keras_tprism.runtime import keras_internals

NAMED = {"serve", "serving_default", "score", "top_S", "top_R", "top_O"}

SERVER = """
import json, sys
sys.modules["keras_tprism"] = sys.modules["pyswip"] = None
import tensorflow as tf
served = tf.saved_model.load("served")
top = served.top_S([["near", "e3"]], 4)
try:
    served.score([["e1", "near", "nobody"]])
except tf.errors.InvalidArgumentError as error:
    refusal = error.message
print(json.dumps({
    "score": float(served.score([["e1", "near", "e2"]])[0, 0]),
    "names": [name.decode() for name in top["names"][0].numpy()],
    "scores": top["scores"][0].numpy().tolist(),
    "refusal": refusal,
}))
"""


@pytest.mark.slow
def test_scores_and_top_k_by_name_without_this_package(triples, distmult, tmp_path):
    layer = distmult(loss=tp.losses.SampledSoftmax(4), inverse=True)
    model = keras.Sequential([layer])
    model.compile("adam")
    model.fit(layer.encode(triples), verbose=0)
    tp.export(model, tmp_path / "served")
    command = [sys.executable, "-c", SERVER]
    printed = subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE).stdout
    served, expected = json.loads(printed), tp.predict(model, "rel(X, near, e3)", 4)
    assert served["score"] == pytest.approx(layer.query("rel(e1,near,e2)"), abs=1e-6)
    assert served["names"] == expected["S"].tolist()
    np.testing.assert_allclose(served["scores"], expected.score, atol=1e-6)
    assert "nobody" in served["refusal"]


def keras_export(model, path):
    model.export(str(path), verbose=False)


@pytest.mark.parametrize("export", [tp.export, keras_export])
def test_a_recursive_program_is_exported_on_encoded_goals(export, tmp_path):
    source = "p(0) :- scalar(1). p(N) :- N > 0, M is N-1, p(M), tensor(w,[])."
    layer = tp.TPrismLayer(source=source).adapt([1, 5])
    layer.set_tensor("w", 2)
    model = keras.Sequential([keras.Input((1,), dtype="int32"), layer])
    export(model, tmp_path / "served")
    assert tf.saved_model.load(tmp_path / "served").serve(layer.encode([5])).numpy() == 32


def signatures(path):
    served = tf.saved_model.load(path)
    return {
        name: (x.structured_input_signature, x.structured_outputs)
        for name, x in served.signatures.items()
    }


@pytest.mark.parametrize("dtype", ["int64", "float32"])
def test_both_ways_to_export_give_the_same_endpoints(dtype, distmult, tmp_path):
    layer = distmult()
    model = keras.Sequential([keras.Input((3,), dtype=dtype), layer])
    tp.export(model, tmp_path / "ours")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "model.export cannot")
        keras_export(model, tmp_path / "keras")
    assert signatures(tmp_path / "ours") == signatures(tmp_path / "keras")
    served = tf.saved_model.load(tmp_path / "keras")
    assert set(served.signatures) == NAMED
    score = served.score([["e1", "near", "e2"]])[0, 0]
    assert float(score) == pytest.approx(layer.query("rel(e1,near,e2)"), rel=1e-4)


@pytest.mark.parametrize("form", ["layer", "unbuilt", "functional"])
def test_any_model_of_one_layer_serves_by_name(form, triples, distmult, tmp_path):
    model = layer = distmult()
    if form == "unbuilt":
        model = keras.Sequential([layer])
    elif form == "functional":
        rows = keras.Input((3,), dtype="int32")
        model = keras.Model(rows, keras.layers.Activation("sigmoid")(layer(rows)))
    tp.export(model, tmp_path)
    served, ids = tf.saved_model.load(tmp_path), layer.encode(triples)
    assert set(served.signatures) == NAMED
    np.testing.assert_allclose(served.score(triples.to_numpy(str)), model(ids), atol=1e-8)
    np.testing.assert_allclose(served.serve(ids), model(ids), atol=1e-8)


def test_dense_inputs_need_an_input_or_a_signature(tmp_path):
    source = "f(X) :- tensor(in(X),[i]), tensor(w,[i])."
    layer, x = tp.TPrismLayer(source=source), np.ones((2, 4), "float32")
    with pytest.raises(tp.TPrismError, match="input_signature="):
        tp.export(layer, tmp_path)
    expected = layer(x)
    tp.export(layer, tmp_path, input_signature=[tf.TensorSpec([None, 4])])
    served = tf.saved_model.load(tmp_path)
    assert set(served.signatures) == {"serve", "serving_default"}
    np.testing.assert_allclose(served.serve(x), expected, rtol=1e-5)


def test_model_export_warns_if_keras_has_moved_its_hook(distmult, tmp_path, monkeypatch):
    monkeypatch.setattr(keras_internals, "_BEFORE_SIGNATURES", "renamed")
    model = keras.Sequential([keras.Input((3,), dtype="int32"), distmult()])
    with pytest.warns(UserWarning, match=r"only ids\. Use tp\.export"):
        keras_export(model, tmp_path / "keras")
    assert set(signatures(tmp_path / "keras")) == {"serve", "serving_default"}
    tp.export(model, tmp_path / "ours")
    assert set(signatures(tmp_path / "ours")) == NAMED


ON_JAX = """
import keras, pytest
import keras_tprism as tp
layer = tp.TPrismLayer("distmult.pl", vocabularies={"v": 3, "r": 2})
model = keras.Sequential([keras.Input((3,), dtype="int32"), layer])
with pytest.raises(tp.TPrismError, match="KERAS_BACKEND=tensorflow"):
    tp.export(model, "served")
with pytest.raises(UserWarning, match="call tp.export there"):
    model.export("served")
"""


@pytest.mark.slow
def test_other_backends_are_sent_to_tensorflow(tmp_path, run_on):
    run_on("jax", "-W", "error:model.export cannot", "-c", ON_JAX, cwd=tmp_path)
