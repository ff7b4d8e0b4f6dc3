"""Workers with a disk each, against `train` in one process with the same data and negatives."""

import os
import signal
import subprocess
from dataclasses import replace

import keras
import numpy as np
import pandas as pd
import pytest
from cluster_machines import Command, Machine, free_port, run_together

import keras_tprism as tp

pytest.importorskip("jax")
pytestmark = pytest.mark.slow

ENTITIES = 61  # Two processes cannot share them evenly.
JOB = (
    "distmult.pl ../train.csv --valid ../valid.csv -o model.keras --json --index-range i=8 "
    "--epochs 60 --patience 1 --batch-size 512 --negatives 8 --in-group 0 --reflexive 0 "
    "--no-predict-relation --no-inverse --popularity 0.05 --minutes 600"
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Each entity is linked to a random part of its own group, which a model soon learns."""
    path, cells = tmp_path_factory.mktemp("cluster"), np.ndindex(ENTITIES, 2, ENTITIES)
    rows = [(f"e{s}", f"r{r}", f"e{o}") for s, r, o in cells if (s - o) % 4 == 0]
    frame = pd.DataFrame(rows, columns=["head", "relation", "tail"])
    frame = frame.sample(1100, random_state=0)
    frame[:100].to_csv(path / "valid.csv", index=False)
    frame[100:].to_csv(path / "train.csv", index=False)
    return path


def command(folder, name, words, **options):
    (folder / name).mkdir()
    return Command(words, folder / name, **options)


def workers(folder, name, coordinator, *flags, job=JOB):
    words = f"worker {job} --coordinator {coordinator} --processes {len(flags)}"
    return [
        command(folder, f"{name}{n}", f"{words} --process-id {n} {own}")
        for n, own in enumerate(flags)
    ]


@pytest.fixture(scope="module")
def alone(folder):
    (ended,) = run_together(command(folder, "alone", f"train {JOB}"))
    return ended.result


@pytest.fixture
def machines(tmp_path):
    """Two that are joined by a cable. As on Debian, each takes its own name for 127.0.1.1."""
    spaces = [f"tprism-{os.getpid()}-{n}" for n in range(2)]
    steps = [f"netns add {space}" for space in spaces]
    steps.append("link add cable netns {} type veth peer name cable netns {}".format(*spaces))
    for n, space in enumerate(spaces):
        steps.append(f"-n {space} address add 192.0.2.{n + 1}/24 dev cable")
        steps += [f"-n {space} link set {device} up" for device in ("lo", "cable")]
        steps.append(f"netns exec {space} unshare --mount --uts true")
        hosts = f"127.0.0.1 localhost\n127.0.1.1 machine{n}\n192.0.2.{2 - n} machine{1 - n}\n"
        (tmp_path / space).write_text(hosts)
    try:
        for step in steps:
            done = subprocess.run(["ip", *step.split()], capture_output=True, text=True)
            if done.returncode:
                pytest.skip(f"cannot make network namespaces: {done.stderr.strip()}")
        yield [Machine(space, f"machine{n}", tmp_path / space) for n, space in enumerate(spaces)]
    except FileNotFoundError:
        pytest.skip("cannot make network namespaces without `ip`, of iproute2")
    finally:
        for space in (x for x in spaces if os.path.exists(f"/run/netns/{x}")):
            subprocess.run(["ip", "netns", "delete", space], check=True)


def assert_like(alone, ends, rows_held):
    """As far as they have come."""
    expected = pd.DataFrame(alone["history"]).drop(columns="seconds")
    for result in (ended.result for ended in ends):
        assert result["weight_bytes"] == (rows_held + 2) * 8 * 4
        assert result["settings"] == alone["settings"]
        assert result["history"] == ends[0].result["history"]
        history = pd.DataFrame(result["history"])[expected.columns]
        pd.testing.assert_frame_equal(history, expected[: len(history)], atol=0.006)
        np.testing.assert_allclose(history["loss"], expected["loss"][: len(history)], rtol=1e-4)


def test_two_machines_resume_a_split_table_after_the_first_is_killed(folder, alone, machines):
    commands = workers(folder, "split", "machine0:29500", "--split-table", "--split-table")
    commands = [replace(x, machine=machine) for x, machine in zip(commands, machines, strict=True)]
    killed, other = run_together(replace(commands[0], signalled=signal.SIGKILL), commands[1])
    assert (killed.status, other.status) == (-signal.SIGKILL, 1), other.errors
    assert other.errors.splitlines()[-1].startswith("error: Process 0 was killed")
    assert "Trial" in killed.errors
    assert "Trial" not in other.errors

    ends = run_together(*commands)
    assert_like(alone, ends, rows_held=31)
    for ended in ends:
        assert "Resuming" in ended.errors
        assert "Trial" not in ended.errors
        assert ended.result["stopped"] == alone["stopped"] == "converged"
    saved, expected = (tp.load_model(folder / x / "model.keras") for x in ("split0", "alone"))
    assert np.abs(expected.layers[0].get_tensor("v")).mean() > 0.05
    for weight, reference in zip(saved.get_weights(), expected.get_weights(), strict=True):
        np.testing.assert_allclose(weight, reference, atol=2e-3)
    assert not list(folder.glob("split*/*checkpoint*"))


def test_workers_that_share_each_batch_stop_together_at_ctrl_c(folder, alone):
    flags = f"--regularization {alone['settings']['regularization']}"
    first, second = workers(folder, "whole", f"localhost:{free_port()}", flags, flags)
    ends = run_together(first, replace(second, signalled=signal.SIGINT))
    assert_like(alone, ends, rows_held=ENTITIES)
    assert [(x.status, x.result["stopped"]) for x in ends] == [(130, "interrupted")] * 2
    assert len(list(folder.glob("whole*/*checkpoint*"))) == 2
    train, valid = (tp.read_triples(folder / f"{name}.csv") for name in ("train", "valid"))
    mrr = tp.evaluate(tp.load_model(first.folder / "model.keras"), valid, train)["mrr"]
    assert mrr == pytest.approx(max(x["val_mrr"] for x in ends[0].result["history"]), abs=1e-3)


@pytest.mark.parametrize("mode", ["", "--split-table"])
def test_an_operator_is_trained_from_the_weights_of_the_first_worker(folder, mode):
    name = f"net{len(mode)}"
    keras.utils.set_random_seed(0)
    for n in range(2):
        layers = [keras.Input((2, 8)), keras.layers.Flatten(), keras.layers.BatchNormalization()]
        keras.Sequential([*layers, keras.layers.Dense(8)]).save(folder / f"{name}_{n}.keras")
    job = JOB.replace("distmult", "conve").replace("--popularity 0.05", "--epochs 3")
    flags = [f"--operator net=../{name}_{n}.keras" for n in range(2)]
    run_together(command(folder, f"{name}alone", f"train {job} {flags[0]}"))
    own = [f"{x} {mode}" for x in flags]
    for ended in run_together(*workers(folder, name, f"127.0.0.1:{free_port()}", *own, job=job)):
        assert ended.status == 0, ended.errors
    saved, expected = (tp.load_model(folder / f"{name}{x}" / "model.keras") for x in (0, "alone"))
    for weight, reference in zip(saved.get_weights(), expected.get_weights(), strict=True):
        np.testing.assert_allclose(weight, reference, atol=5e-3)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--seed 1", "Process 1 has seed 1, where process 0 has 0."),
        ("--index-range i=6", "Process 1 has other facts, index ranges or operators"),
    ],
)
def test_workers_that_differ_say_how_and_refuse(folder, flags, message):
    name = flags.split()[0].lstrip("-")
    for ended in run_together(*workers(folder, name, f"127.0.0.1:{free_port()}", "", flags)):
        assert ended.status == 1
        assert message in ended.errors
