import os
from pathlib import Path

import pytest
import tensorflow as tf

ROOT = Path(__file__).resolve().parent.parent

os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # Children then compile faster.


@pytest.fixture(autouse=True)
def untuned_datasets(monkeypatch):
    """With both cores busy, tf.data's tuning thread would hold up the end of many epochs."""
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
