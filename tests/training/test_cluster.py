"""Workers on loopback, against one process with the same data and negatives."""

import json
import os
import socket
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import keras_tprism as tp

pytest.importorskip("jax")

COMMAND = [sys.executable, "-m", "keras_tprism_launcher"]
JOB = "complex.pl facts.csv --index-range i=8 --epochs 2 --batch-size 16 --negatives 8 --json -q"
ENTITIES = 61  # Two processes cannot share them evenly.


def run_together(folder, commands):
    options = {"cwd": folder, "env": {**os.environ, "KERAS_BACKEND": "jax"}, "text": True}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    children = [subprocess.Popen([*COMMAND, *x.split()], **options, **pipes) for x in commands]
    try:
        return [(*child.communicate(timeout=180), child.returncode) for child in children]
    finally:
        for child in children:
            child.kill()


def workers(folder, *flags):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = f"--coordinator 127.0.0.1:{probe.getsockname()[1]} --processes 2"
    commands = [f"worker {JOB} {cluster} --process-id {n} {own}" for n, own in enumerate(flags)]
    return run_together(folder, commands)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("cluster")
    rows = [(f"e{n}", f"r{k}", f"e{(n + k) % ENTITIES}") for n in range(ENTITIES) for k in (1, 5)]
    pd.DataFrame(rows, columns=["head", "relation", "tail"]).to_csv(path / "facts.csv", index=False)
    return path


@pytest.fixture(scope="module")
def alone(folder):
    ((_, errors, status),) = run_together(folder, [f"train {JOB} --no-valid -o alone.keras"])
    assert status == 0, errors
    return tp.load_model(folder / "alone.keras").layers[0]


@pytest.mark.parametrize(
    ("flag", "rows"), [pytest.param("", ENTITIES, marks=pytest.mark.slow), ("--split-table", 31)]
)
def test_two_workers_match_one_process(folder, alone, flag, rows):
    for output, errors, status in workers(folder, *[f"-o {rows}.keras {flag}"] * 2):
        assert status == 0, errors
        assert json.loads(output)["weight_bytes"] == (rows + 4) * 16 * 4
    layer = tp.load_model(folder / f"{rows}.keras").layers[0]
    assert np.abs(alone.get_tensor("v")).mean() > 0.05
    for name in ("v", "r"):
        np.testing.assert_allclose(layer.embeddings(name), alone.embeddings(name), atol=2e-3)


@pytest.mark.slow
def test_workers_with_different_settings_refuse(folder):
    for _, errors, status in workers(folder, "-o no.keras", "-o no.keras --seed 1"):
        assert status == 1
        assert "Process 1 has another program, data or settings" in errors
