"""The benchmarks and examples name only what the package has, whether or not a test runs them."""

import ast
import functools
import importlib
from pathlib import Path

import pytest

import keras_tprism as tp

ROOT = Path(__file__).resolve().parent.parent
SCRIPTS = sorted(
    x for y in ("benchmarks", "datasets", "examples") for x in (ROOT / y).rglob("*.py")
)


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_a_script_finds_the_names_that_it_uses(script):
    for node in ast.walk(ast.parse(script.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("keras_tprism"):
            module = importlib.import_module(node.module)
            for alias in node.names:
                if not hasattr(module, alias.name):
                    importlib.import_module(f"{node.module}.{alias.name}")
        elif isinstance(node, ast.Attribute):
            first, *rest = ast.unparse(node).split(".")
            if first == "tp" and all(map(str.isidentifier, rest)):
                functools.reduce(getattr, rest, tp)
