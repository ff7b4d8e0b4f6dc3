"""Every name, signature and command of a release is still there. Additions are allowed."""

import importlib
import inspect
import json
import shlex

import pytest
import release_surface as surface
from release_probes import RELEASES, PrologWanted, each, recorded, returned_objects, without_prolog

import keras_tprism as tp
from keras_tprism import cli
from keras_tprism.cli.parser import parse


def name_breaks(name, old):
    try:
        value = surface.find(name)
    except (AttributeError, ImportError) as error:
        return [str(error)]
    module, _, path = name.partition(":")
    exported = getattr(importlib.import_module(module), "__all__", [path])
    holds = {
        f"is no {old['kind']}": {
            "module": inspect.ismodule(value),
            "class": inspect.isclass(value),
            "function": callable(value),
        }.get(old["kind"], not callable(value)),
        "cannot be set": not (old.get("settable") and getattr(value, "fset", True) is None),
        "is not in __all__": "." in path or path in exported,
    }
    for base in old.get("bases", ()):
        holds[f"is no {base}"] = surface.find(base) in getattr(value, "__mro__", ())
    breaks = [fault for fault, fine in holds.items() if not fine]
    if "parameters" in old and callable(value):
        breaks += surface.signature_breaks(old["parameters"], surface.parameters(value))
    return breaks


@pytest.mark.parametrize("release", RELEASES)
def test_public_names_keep_their_signatures(release):
    breaks = {x: name_breaks(x, old) for x, old in recorded(release, "names.json").items()}
    assert {name: found for name, found in breaks.items() if found} == {}


def test_returned_objects_keep_their_attributes_and_keys():
    objects = returned_objects()
    for release, name, old in each("returned.json"):
        gone = [x for x in old["attributes"] if not hasattr(objects[name], x)]
        gone += [x for x in old["keys"] if x not in objects[name]]
        assert gone == [], (release, name)


@pytest.mark.parametrize("release", RELEASES)
def test_bundled_programs_and_data_keep_their_names(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bundled = recorded(release, "bundled.json")
    for name in bundled["programs"]:
        with without_prolog(), pytest.raises(PrologWanted):  # It is found, but not searched.
            tp.TPrismLayer(name)
    assert set(bundled["datasets"]) <= set(tp.datasets.names())


@pytest.mark.parametrize("release", RELEASES)
def test_commands_keep_their_flags(release, capsys):
    now = surface.commands()
    for command, old in recorded(release, "commands.json").items():
        assert surface.command_breaks(old, now.get(command, {})) == [], command
        with pytest.raises(SystemExit, match=r"^0$"):
            cli.main([*command.split(), "--help"])
        assert capsys.readouterr().out.startswith("usage: keras-tprism")


@pytest.mark.parametrize("release", RELEASES)
def test_command_lines_keep_their_meaning(release):
    for line, old in recorded(release, "command_lines.json").items():
        now = vars(parse(shlex.split(line)))
        assert json.loads(json.dumps({key: now.get(key, "gone") for key in old})) == old, line


@pytest.mark.parametrize(
    ("later", "allowed"),
    [
        (lambda a, b=1, *, c=2, d=3, **more: 0, True),
        (lambda a, b=1, new=0, *, c=2, d=3, newer=0, **others: 0, True),
        (lambda a, *, c=2, d=3, **more: 0, False),
        (lambda x, b=1, *, c=2, d=3, **more: 0, False),
        (lambda a, new=0, b=1, *, c=2, d=3, **more: 0, False),
        (lambda a, b=1, *, d=3, c=2, **more: 0, False),
        (lambda a, *, b=1, c=2, d=3, **more: 0, False),
        (lambda a, b=2, *, c=2, d=3, **more: 0, False),
        (lambda a, b=1, *, c=2, d=3, new, **more: 0, False),
        (lambda a, b=1, *, c=2, d=3: 0, False),
    ],
)
def test_only_additions_pass_for_the_same_signature(later, allowed):
    old = surface.parameters(lambda a, b=1, *, c=2, d=3, **more: 0)
    assert (surface.signature_breaks(old, surface.parameters(later)) == []) == allowed
