import gc
import os
import runpy
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from keras_tprism import TPrismLayer
from keras_tprism.prolog import process

ROOT = Path(__file__).resolve().parent.parent

os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # Children then compile faster.


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[x for x in items if x.get_closest_marker("slow")])
        items[:] = [x for x in items if not x.get_closest_marker("slow")]


def pytest_collection_finish():
    gc.freeze()  # Half a million imported objects, which each collection would visit again.


@pytest.fixture(autouse=True, scope="session")
def warm_prolog():
    """Searches run in forks of a Prolog that has loaded our modules, but for those in `prolog/`."""
    if sys.platform != "linux":
        yield
        return
    scripts = ROOT / "tests" / "warm_prolog"
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setenv("WARM_PROLOG", f"{folder}/socket")
        command = [sys.executable, scripts / "server.py", process._CHILD]
        with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as server:
            assert server.stdout.readline() == b"ready\n"
            patch.setattr(process, "_CHILD", scripts / "client.py")
            yield
            server.kill()


@pytest.fixture(autouse=True, scope="session")
def ops_without_stacks():
    """TensorFlow notes the Python stack of each op that it traces, and pytest's stacks are deep."""
    from tensorflow.python.framework import ops

    with pytest.MonkeyPatch.context() as patch:
        real = ops._create_c_op
        patch.setattr(ops, "_create_c_op", partial(real, extract_traceback=False))
        yield


@pytest.fixture(autouse=True)
def untuned_datasets(monkeypatch):
    """With both cores busy, tf.data's tuning thread would hold up the end of many epochs."""
    import tensorflow as tf

    real = tf.data.Options

    def options():
        made = real()
        made.autotune.enabled = False
        return made

    monkeypatch.setattr(tf.data, "Options", options)


@pytest.fixture
def shared_data():
    """The folder of public benchmark data beside the checkout."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the benchmark data in ../shared/data")
    return folder


@pytest.fixture
def run_on():
    """Runs Python on a backend, which Keras fixes at import, and returns what it prints."""

    def run(backend, *arguments, cwd=None, **variables):
        pytest.importorskip(backend)
        environment = {**os.environ, "KERAS_BACKEND": backend, **variables}
        command = [sys.executable, *arguments]
        done = subprocess.run(command, env=environment, cwd=cwd, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
        return done.stdout

    return run


@pytest.fixture
def run_example(monkeypatch, capsys):
    """Runs a script of `examples/` in this process, and returns what it prints."""

    def run(name, *arguments):
        monkeypatch.syspath_prepend(ROOT / "examples")
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        with mock.patch.dict(os.environ):
            runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.fixture
def triples():
    """A ring of 30 entities, with two relations that a model can learn."""
    rows = [
        (f"e{n}", name, f"e{(n + step) % 30}")
        for n in range(30)
        for name, steps in (("near", (1, -1)), ("opposite", (15,)))
        for step in steps
    ]
    return pd.DataFrame(rows, columns=["s", "r", "o"])


@pytest.fixture
def distmult(triples):
    """Makes a small adapted DistMult layer."""

    def make(program="distmult.pl", **options):
        return TPrismLayer(program, index_ranges={"i": 8}, **options).adapt(triples)

    return make


@pytest.fixture
def scores_of():
    """DistMult in NumPy, on a layer's weights: rows by all objects."""

    def scores(layer, frame):
        v, r = layer.embeddings("v"), layer.embeddings("r")
        query = v.loc[frame.iloc[:, 0]].to_numpy() * r.loc[frame.iloc[:, 1]].to_numpy()
        every = query @ v.to_numpy().T
        return every, every[np.arange(len(frame)), v.index.get_indexer(frame.iloc[:, 2])]

    return scores
