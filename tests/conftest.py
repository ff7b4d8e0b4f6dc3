import gc
import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent

os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # Children then compile faster.
for pool in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "TF_NUM_INTRAOP_THREADS"):
    os.environ.setdefault(pool, "1")  # Each core already has a process of tests.
gc.set_threshold(50_000)  # Tracing makes many objects, and each full collection walks them all.


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[x for x in items if x.get_closest_marker("slow")])
        items[:] = [x for x in items if not x.get_closest_marker("slow")]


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
