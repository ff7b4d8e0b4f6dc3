import json
import subprocess
import sys

import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_tprism as tp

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


def test_scores_and_top_k_by_name_without_this_package(triples, distmult, tmp_path):
    layer = distmult(loss=tp.losses.SampledSoftmax(4), inverse=True)
    model = keras.Sequential([layer])
    model.compile("adam")
    model.fit(layer.encode(triples), verbose=0)
    model.export(str(tmp_path / "served"), verbose=False)
    command = [sys.executable, "-c", SERVER]
    printed = subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE).stdout
    served, expected = json.loads(printed), tp.predict(model, "rel(X, near, e3)", 4)
    assert served["score"] == pytest.approx(layer.query("rel(e1,near,e2)"), abs=1e-6)
    assert served["names"] == expected["S"].tolist()
    np.testing.assert_allclose(served["scores"], expected.score, atol=1e-6)
    assert "nobody" in served["refusal"]


def test_keras_exports_a_recursive_program_on_encoded_goals(tmp_path):
    source = "p(0) :- scalar(1). p(N) :- N > 0, M is N-1, p(M), tensor(w,[])."
    layer = tp.TPrismLayer(source=source).adapt([1, 5])
    layer.set_tensor("w", 2)
    model = keras.Sequential([keras.Input((1,), dtype="int32"), layer])
    model.export(str(tmp_path / "served"), verbose=False)
    assert tf.saved_model.load(tmp_path / "served").serve(layer.encode([5])).numpy() == 32
