"""The command as a process of its own."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import keras_tprism as tp

LAUNCHER = str(Path(__file__).resolve().parents[2] / "keras_tprism_launcher.py")


def test_help_loads_neither_the_package_nor_its_dependencies():
    words = [sys.executable, "-X", "importtime", LAUNCHER, "train", "--help"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "--valid" in done.stdout
    assert "argparse" in loaded
    assert not loaded & {"keras_tprism", "keras", "numpy", "pandas"}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
def test_a_killed_run_resumes_and_ctrl_c_saves_it_without_noise(tmp_path):
    tp.datasets.load("geonames").train.to_csv(tmp_path / "facts.csv", index=False)
    words = [sys.executable, LAUNCHER, "train", "distmult.pl", "facts.csv", "-o", "m.keras"]
    words += ["--index-range", "i=8", "--negatives", "8", "--patience", "999", "--json"]

    def stopped_by(number):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        # A shell's background jobs ignore SIGINT, and so would the child.
        pipes["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
        with subprocess.Popen(words, cwd=tmp_path, text=True, **pipes) as child:
            lines = []
            for line in child.stderr:
                lines.append(line)
                if line.startswith("Epoch") and lines[-2].startswith("Epoch"):
                    break
            child.send_signal(number)
            lines += child.stderr
            return child.stdout.read(), lines, child.wait()

    stopped_by(signal.SIGKILL)
    assert not (tmp_path / "m.keras").exists()
    out, lines, status = stopped_by(signal.SIGINT)
    starts = [line.split()[0] for line in lines if not line.startswith("Epoch")]
    assert starts == ["Read", "Device:", "Training", "inverse", "Resuming", "Interrupted."]
    assert (status, json.loads(out)["stopped"]) == (130, "interrupted")
    assert "austria" in tp.load_model(tmp_path / "m.keras").layers[0].symbols("S")
