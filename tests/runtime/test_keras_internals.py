"""Each reach into Keras still finds what it expects, and no other file reaches in.

The hook on `model.export` is tested with serving, and `refresh_models` also by growing a layer.
"""

import ast
import importlib
import inspect
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import ops

import keras_tprism as tp
from keras_tprism.runtime import keras_internals as internals

PACKAGE = Path(tp.__file__).parent


def private(name):
    return name.startswith("_") and not name.endswith("__")


def keras_privates():
    """For each of Keras's classes that we extend or hold, the private names of an instance."""
    model = keras.Sequential([keras.Input((1,)), keras.layers.Dense(1)])
    model.compile(keras.optimizers.SGD(), "mse")
    model.optimizer.build(model.trainable_variables)
    samples = {
        keras.Layer: keras.Layer(),
        keras.Model: model,
        keras.Optimizer: model.optimizer,
        keras.Loss: keras.losses.Loss(),
        keras.Variable: model.weights[0],
        keras.callbacks.Callback: keras.callbacks.Callback(),
        keras.utils.PyDataset: keras.utils.PyDataset(),
        keras.export.ExportArchive: keras.export.ExportArchive(),
    }
    return {base: set(filter(private, dir(x))) for base, x in samples.items()}


def reaches(text, names, privates):
    """The internals of Keras that a module's text uses. `names` holds the module's classes."""
    tree, anywhere, found = ast.parse(text), set().union(*privates.values()), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            module = getattr(node, "module", None)
            paths = [f"{module}.{x.name}" if module else x.name for x in node.names]
            found |= {x for x in paths if x.startswith("keras.src")}
        elif isinstance(node, ast.Attribute):
            owner = ast.unparse(node.value)
            foreign = owner not in ("self", "cls", "super()") and node.attr in anywhere
            if foreign or f"{owner}.{node.attr}" in ("keras.src", "sys._getframe"):
                found.add(node.attr)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("attr"):
            found |= {x.value for x in node.args[1:2] if isinstance(x, ast.Constant)} & anywhere
        elif isinstance(node, ast.ClassDef) and inspect.isclass(names.get(node.name)):
            used = {x.name for x in ast.walk(node) if isinstance(x, ast.FunctionDef)}
            used |= {x.attr for x in ast.walk(node) if isinstance(x, ast.Attribute)}
            for base, own in privates.items():
                found |= used & own if base in names[node.name].__mro__ else set()
    return found


def test_no_other_file_reaches_into_keras():
    privates, found = keras_privates(), {}
    for path in PACKAGE.rglob("*.py"):
        text, parts = (
            path.read_text("utf-8"),
            path.relative_to(PACKAGE.parent).with_suffix("").parts,
        )
        extends = "keras" in text and "\nclass " in text and path.parent.name != "backend"
        names = vars(importlib.import_module(".".join(parts))) if extends else {}
        found[path.name] = found.get(path.name, set()) | reaches(text, names, privates)
    ours = found.pop("keras_internals.py")
    assert {"_lock_state", "_flatten_layers", "_clip_gradients", "_getframe"} <= ours
    assert any(x.startswith("keras.src") for x in ours)
    assert {name: used for name, used in found.items() if used} == {}


class Growing(internals.GrowingLayer):
    def build(self, shape):
        self.first = self.add_weight(shape=(1,), name="first")

    def call(self, x):
        return x * self.first


def test_a_built_layer_gets_orders_and_loses_weights():
    layer = Growing()
    layer(np.ones((1, 1)))
    second = layer.add_weight(shape=(1,), name="second")
    internals.order_weights(layer, [second, layer.first])
    assert [x.name for x in layer.trainable_weights] == ["second", "first"]
    internals.forget_weight(layer, second)
    assert [x.name for x in layer.weights] == ["first"]


def test_a_sequential_is_seen_to_ask_for_its_input_type():
    class Asked(keras.layers.Identity):
        @property
        def compute_dtype(self):
            return "int32" if internals.asked_by_sequential() else "float32"

    model = keras.Sequential([Asked()])
    model.build((None, 2))
    assert (model.inputs[0].dtype, model.layers[0].compute_dtype) == ("int32", "float32")


def test_a_call_for_shapes_alone_is_in_the_symbolic_scope():
    seen = []

    class Probe(keras.Layer):
        def call(self, x):
            seen.append(internals.in_symbolic_scope())
            return x

    Probe()(keras.Input((1,)))
    assert seen[-1]
    Probe()(np.ones((1, 1)))
    assert not seen[-1]


def test_noise_and_batch_statistics_are_found_at_any_depth():
    layers = keras.layers
    parts = [layers.Dense(1), layers.Dropout(0.5), layers.BatchNormalization()]
    found = [internals.has_training_state(keras.Sequential([x])) for x in parts]
    assert found == [False, True, True]


def test_weights_keep_the_values_of_a_stateless_scope_that_has_ended():
    weight = keras.Variable(1.0)
    with keras.StatelessScope([(weight, ops.convert_to_tensor(5.0))]):
        again = internals.current_weights()
    with again():
        assert float(weight.value) == 5
    assert float(weight.value) == 1


def test_models_that_hold_a_layer_are_found_and_trace_again():
    layer, x = Growing(), np.ones((2, 1), "float32")
    model = keras.Sequential([keras.Input((1,)), keras.Sequential([layer])])
    model.compile(keras.optimizers.SGD(), "mse", jit_compile=True)
    model.optimizer.build(model.trainable_variables)
    model.predict_on_batch(x)
    old, layer.supports_jit = model.optimizer, False
    layer.call = lambda x: x * 7
    internals.refresh_models(layer, new_weights=True)
    assert model.predict_on_batch(x).tolist() == [[7], [7]]
    assert model.optimizer is not old
    assert model.jit_compile is False


def test_unscaling_undoes_the_share_of_a_replica(monkeypatch):
    class Four:
        num_replicas_in_sync = 4

    monkeypatch.setattr(tf.distribute, "get_strategy", Four)
    assert float(internals.unscale_loss_for_distribution(tf.constant(2.0))) == 8


def test_a_loss_gets_the_very_tensor_that_the_layer_noted():
    note, seen = internals.Note(True, 3), []

    class Noting(Growing):
        def call(self, x):
            output = x * self.first
            internals.take_note(output, note)
            return output

    class Reading(keras.losses.MeanSquaredError):
        def __call__(self, y_true, y_pred, sample_weight=None):
            seen.append(internals.note_of(y_pred))
            return super().__call__(y_true, y_pred, sample_weight)

    model, x = keras.Sequential([Noting()]), np.ones((2, 1), "float32")
    model.compile("sgd", Reading())
    model.test_on_batch(x, x)
    assert seen[-1] is note


class Probe(internals.OpenOptimizer):
    def _clipped(self, grads, clip):
        return [10 * x for x in clip(grads)]

    def update_step(self, gradient, variable, learning_rate):
        self.seen[self._index_of(variable)] = float(gradient), self._decays(variable)


def test_an_open_optimizer_is_left_its_clipping_and_decay():
    weights = [keras.Variable(1.0, name=name) for name in ("kept", "decayed", "overwritten")]
    weights[2].overwrite_with_gradient = True
    optimizer = Probe(learning_rate=1.0, clipvalue=0.5, weight_decay=0.1)
    optimizer.seen = {}
    optimizer.exclude_from_weight_decay([weights[0]])
    optimizer.apply([tf.constant(x) for x in (0.25, 3.0, 1.0)], weights)
    assert dict(optimizer.seen) == {0: (2.5, False), 1: (5.0, True)}
    assert [float(x.value) for x in weights] == [1, 1, 1]
    assert [optimizer._is_overwritten(x) for x in weights] == [False, False, True]


def test_loss_scaling_checks_gradients_through_the_method_that_we_replace(monkeypatch):
    scaler = tp.optimizers.LazyLossScaleOptimizer
    monkeypatch.setattr(scaler, "check_finite", lambda self, grads: tf.constant(False))
    weight, optimizer = keras.Variable(1.0), scaler(keras.optimizers.SGD(1.0), initial_scale=2.0)
    optimizer.apply([tf.constant(1.0)], [weight])
    assert float(weight.value) == pytest.approx(1)


def test_rows_are_wanted_only_where_keras_hands_them_to_a_lazy_optimizer():
    found = []

    class Asking(Growing):
        def call(self, x):
            found.append(internals.model_training_rows())
            return super().call(x)

    class OwnStep(keras.Sequential):
        def train_step(self, data):
            return {"loss": ops.sum(self(data[0]))}

    def wanted(optimizer, kind=keras.Sequential):
        model, ones = kind([Asking()]), np.ones((1, 1))
        model.compile(optimizer, "mse", run_eagerly=True)
        model.train_on_batch(ones, ones)
        return found[-1] is model

    assert wanted(tp.optimizers.LazyAdam())
    assert not wanted(tp.optimizers.LazyAdam(), OwnStep)
    assert not wanted(tp.optimizers.LazyAdam(gradient_accumulation_steps=2))
    assert not wanted(keras.optimizers.Adam())
