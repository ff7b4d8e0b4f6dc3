from pathlib import Path

import pytest


@pytest.mark.slow
def test_recorded_steps_on_pytorch(run_on):
    tests = Path(__file__).with_name("recordings_on_torch.py")
    run_on("torch", "-m", "pytest", "-q", "-p", "no:cacheprovider", tests)
