from pathlib import Path

import pytest

from keras_tprism.prolog import child, process


@pytest.fixture(autouse=True)
def cold_prolog(monkeypatch):
    """Here each search starts SWI-Prolog anew, as it does for users."""
    monkeypatch.setattr(process, "_CHILD", Path(child.__file__))
