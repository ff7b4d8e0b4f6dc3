import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent

os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # Children then compile faster.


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
