"""`run.sh` on a Python that cannot serve, and the demo on the oldest dependencies allowed."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
ON_THE_FLOORS = [  # What the demo leaves out: readers, Keras's internals and shared subgoals.
    "data",
    "runtime/test_keras_internals.py",
    "layer/test_keras_layer.py::test_a_network_runs_once_for_each_input",
]

needs_bash = pytest.mark.skipif(os.name != "posix", reason="needs bash")


def fake_python(path, pretence):
    """This Python, as `pretence` alters it. Asked to run a module, it only says so."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(
        f"#!{sys.executable}\nimport platform, sys, sysconfig\n{pretence}\n"
        f"if sys.argv[1] == '-m': sys.exit('{path.name} runs ' + sys.argv[2])\n"
        "del sys.argv[0]\nexec(sys.stdin.read())\n"
    )
    path.chmod(0o755)


@pytest.fixture
def run_sh(tmp_path):
    """Runs a copy of `run.sh` that finds only what is in `bin`, and returns its complaint."""
    (tmp_path / "bin").mkdir()
    for name in ("bash", "cmp", "dirname", "swipl"):
        (tmp_path / "bin" / name).symlink_to(shutil.which(name))
    for name in ("run.sh", "pyproject.toml"):
        shutil.copy(ROOT / name, tmp_path)

    def run(**variables):
        environment = {"PATH": str(tmp_path / "bin"), **variables}
        command = ["bash", tmp_path / "run.sh", "demo"]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert done.returncode == 1
        return done.stderr

    return run


@needs_bash
@pytest.mark.parametrize(
    ("pretence", "fault"),
    [
        ("sys.version_info = (3, 10, 4)", "Python 3.10"),
        ("sys.version_info = (3, 15, 0)", "Python 3.15"),
        ("platform.python_implementation = lambda: 'PyPy'", "PyPy"),
        ("sysconfig.get_config_var = lambda name: 1", "a free-threaded build"),
        ("sys.maxsize = 2**31 - 1", "a 32-bit build"),
        (
            "platform.system, platform.machine = (lambda: 'Darwin'), (lambda: 'x86_64')",
            "built for macOS on x86_64",
        ),
    ],
)
def test_a_python_without_tensorflow_is_refused_before_pip(run_sh, tmp_path, pretence, fault):
    fake_python(tmp_path / "bin" / "python3", pretence)
    complaint = run_sh()
    assert f"python3 is {fault}." in complaint
    assert "PYTHON=" in complaint
    assert "runs" not in complaint


@needs_bash
def test_an_older_python_is_taken_unless_one_is_named(run_sh, tmp_path):
    assert "python3 is not there" in run_sh()
    fake_python(tmp_path / "bin" / "python3", "sys.version_info = (3, 15, 0)")
    fake_python(tmp_path / "bin" / "python3.12", "")
    assert "python3.12 runs venv" in run_sh()
    assert "python3 is Python 3.15" in run_sh(PYTHON="python3")
    assert "absent is not there" in run_sh(PYTHON="absent")


@needs_bash
def test_an_environment_made_by_such_a_python_is_named(run_sh, tmp_path):
    for name in ("python", "pip"):
        fake_python(tmp_path / ".venv" / "bin" / name, "sys.version_info = (3, 15, 0)")
    assert "is Python 3.15.\nRemove .venv" in run_sh()


@pytest.mark.slow
@pytest.mark.skipif(sys.version_info >= (3, 13), reason="the oldest NumPy has no wheel for it")
def test_the_demo_runs_on_the_floors_of_all_dependencies(tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    wanted = [*project["dependencies"], *extras["files"], *extras["plot"]]
    assert all(">=" in requirement for requirement in wanted)
    floors = [requirement.replace(">=", "==") for requirement in wanted]
    folder = tmp_path / "floors"
    python = folder / ("Scripts" if os.name == "nt" else "bin") / "python"

    def run(*arguments, **variables):
        unset = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE", "KERAS_BACKEND")
        inherited = {name: x for name, x in os.environ.items() if name not in unset}
        options = {"cwd": tmp_path, "capture_output": True, "text": True, "timeout": 900}
        done = subprocess.run([python, *arguments], env=inherited | variables, **options)
        assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
        return done.stdout

    try:
        venv.create(folder, with_pip=True)
        run("-m", "pip", "install", "-q", "--no-compile", "--only-binary=:all:", *floors, "pytest")
        printed = run(ROOT / "examples" / "demo.py", PYTHONPATH=str(ROOT))
        assert float(re.search(r"unseen facts: MRR ([\d.]+)", printed)[1]) > 0.6
        tests = [f"{ROOT}/tests/{name}" for name in ON_THE_FLOORS]
        run("-m", "pytest", "-q", "-p", "no:cacheprovider", *tests, PYTHONPATH=str(ROOT))
    finally:
        shutil.rmtree(folder, ignore_errors=True)  # pytest would keep its two gigabytes.
