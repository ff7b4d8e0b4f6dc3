"""What is observed of a model. The recorder and the tests share it, and it uses public names only.

A change here changes what the recorded fixtures mean.
"""

import contextlib
import json
import os
import pickle
from pathlib import Path
from unittest import mock

import keras
import numpy as np
import pandas as pd

import keras_tprism as tp

FIXTURES = Path(__file__).parent / "fixtures"
RELEASES = sorted(x.name for x in FIXTURES.glob("*") if x.is_dir())
STEPS = 3


def recorded(release, name):
    return json.loads((FIXTURES / release / name).read_text("utf-8"))


def each(name):
    """The release, key and value of every entry in the file of that name."""
    return [(x, key, value) for x in RELEASES for key, value in recorded(x, name).items()]


class PrologWanted(BaseException):
    """No `Exception`, so that the package cannot take it for a failed search and go on."""


@contextlib.contextmanager
def without_prolog():
    """An empty PATH is not enough, as PySwip also looks in the usual places. So no child starts."""
    with mock.patch.dict(os.environ, PATH=""), mock.patch("subprocess.Popen") as start:
        start.side_effect = PrologWanted
        yield


def opened(path, load=keras.saving.load_model):
    return pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else load(path)


def encoded(model, rows):
    return model.layers[0].encode(pd.DataFrame(rows))


def outputs(model, ids):
    return keras.ops.convert_to_numpy(model(np.asarray(ids, "int32")))


def metrics(model, case):
    return tp.evaluate(model, pd.DataFrame(case["ranked"]), known=pd.DataFrame(case["trained_on"]))


def weights(model, case):
    """Tables by symbol and tensors by name, whatever their layout, and the operators' weights."""
    layer, found = model.layers[0], {}
    for name in case["tables"]:
        table = layer.embeddings(name)
        found |= {f"{name} {key}": x for key, x in zip(table.index, table.to_numpy(), strict=True)}
    found |= {name: layer.get_tensor(name) for name in case["tensors"]}
    for part in layer._flatten_layers(include_self=False):  # Keras has no public way to them.
        found |= {f"{part.name}/{x.name}": x.numpy() for x in part.weights}
    return found


def optimizer_state(model):
    """In the order of the file."""
    return [x.numpy() for x in model.optimizer.variables]


def train(model, case):
    """Takes a few steps on one batch, and returns their losses."""
    ids = encoded(model, case["trained_on"])
    labels = None if case["labels"] is None else np.asarray(case["labels"], "float32")
    losses = []
    for _ in range(STEPS):
        model.reset_metrics()  # An older Keras would report the mean so far.
        losses.append(float(model.train_on_batch(ids, labels)))
    return losses


def endpoints(model, folder, calls):
    """Exports the model. Gives each endpoint's signature, and its answers to `calls`."""
    import tensorflow as tf

    def specs(tensors):
        return {name: [x.dtype.name, x.shape.as_list()] for name, x in tensors.items()}

    def plain(tensor):
        array = tensor.numpy()
        return (np.char.decode(array.astype(bytes)) if array.dtype == object else array).tolist()

    model.export(str(folder), verbose=False)
    served, found = tf.saved_model.load(str(folder)), {}
    for name, function in served.signatures.items():
        inputs = function.structured_input_signature[1]
        found[name] = {"inputs": specs(inputs), "outputs": specs(function.structured_outputs)}
        if name in calls:
            given = {key: tf.constant(x, inputs[key].dtype) for key, x in calls[name].items()}
            found[name]["by_signature"] = tf.nest.map_structure(plain, function(**given))
            if hasattr(served, name):
                answer = getattr(served, name)(*given.values())
                found[name]["by_attribute"] = tf.nest.map_structure(plain, answer)
    return found


def returned_objects():
    """One of each kind of object that the docs describe but the package does not export."""
    data = tp.datasets.load("geonames")
    rows = data.train[:40]
    run = tp.train("distmult.pl", rows, rows[:10], index_ranges={"i": 2}, epochs=1, verbose=False)
    layer, goal = run.model.layers[0], "rel('{}','{}','{}')".format(*rows.iloc[0])
    proof = layer.explain(goal)[0]
    return {
        "datasets.load()": data,
        "split()": tp.split(data.train),
        "train()": run,
        "train().settings": run.settings,
        "train().best": run.best,
        "train().history": run.history,
        "evaluate()": tp.evaluate(layer, rows),
        "evaluate_by_relation()": tp.evaluate_by_relation(layer, rows),
        "predict()": tp.predict(layer, "rel('{}','{}',X)".format(*rows.iloc[0])),
        "neighbours()": tp.neighbours(layer, rows.iloc[0, 0]),
        "equations()": layer.equations(),
        "explain()[0]": proof,
        "explain()[0].steps[0]": proof.steps[0],
        "draw()": layer.draw(goal),
        "ProgramError()": tp.ProgramError("a fault"),
        "DataError()": tp.DataError("a fault"),
    }
