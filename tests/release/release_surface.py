"""Describes the public names and the commands as JSON, and says what a later version broke."""

import argparse
import functools
import importlib
import inspect
from unittest import mock

from keras_tprism.cli.parser import parse

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def find(name):
    """What `module:attribute.attribute` names."""
    module, _, path = name.partition(":")
    return functools.reduce(getattr, path.split("."), importlib.import_module(module))


def parameters(function):
    """Each as its name, its kind and its default's `repr`, or None if it has no default."""
    return [
        [x.name, x.kind.name, None if x.default is x.empty else repr(x.default)]
        for x in inspect.signature(function).parameters.values()
    ]


def signature_breaks(old, new):
    """Only optional parameters may be added, and only where no existing call shifts."""
    breaks, now = [], {x[0]: x for x in new}
    for name, kind, default in old:
        if kind in VARIADIC:  # No caller can use its name.
            if kind not in [x[1] for x in new]:
                breaks.append(f"*{name} is gone")
        elif name not in now:
            breaks.append(f"{name} is gone")
        elif now[name][1:] != [kind, default]:
            breaks.append(f"{name} was {[kind, default]} and is {now[name][1:]}")
    named = [x[0] for x in old if x[1] not in VARIADIC]
    if [x for x in now if x in named] != [x for x in named if x in now]:
        breaks.append("the order has changed")
    before, after = ([x[0] for x in each if x[1] in POSITIONAL] for each in (old, new))
    takes_more = any(x[1] == "VAR_POSITIONAL" for x in old)
    if (after if takes_more else after[: len(before)]) != before:
        breaks.append(f"the positions were {before} and are {after}")
    return breaks + [
        f"{name} is new and required"
        for name, kind, default in new
        if name not in named and kind not in VARIADIC and default is None
    ]


def commands():
    """The arguments of each command. Those before any command are under the empty name."""
    with mock.patch.object(argparse.ArgumentParser, "parse_known_args", autospec=True) as parsing:
        parsing.return_value = argparse.Namespace(), []
        parse([])
    top = parsing.call_args.args[0]
    (below,) = (x for x in top._actions if isinstance(x, argparse._SubParsersAction))
    return {name: _arguments(parser) for name, parser in {"": top, **below.choices}.items()}


def _arguments(parser):
    """Flags go by each of their spellings, and positional arguments by their place."""
    found = {}
    positionals = [x for x in parser._actions if not x.option_strings]
    for action in parser._actions:
        for name in action.option_strings or [f"#{positionals.index(action) + 1}"]:
            found[name] = {
                "required": action.required,
                "default": action.default,
                "nargs": action.nargs,
                "repeatable": isinstance(action, argparse._AppendAction),
                "choices": None if action.choices is None else list(action.choices),
            }
    return found


def command_breaks(old, new):
    """Optional arguments and further choices may be added."""
    breaks = [f"{x} is new and required" for x in new if x not in old and new[x]["required"]]
    for name, before in old.items():
        if name not in new:
            breaks.append(f"{name} is gone")
            continue
        for key, was in before.items():
            now = new[name][key]
            if not (set(was) <= set(now) if key == "choices" and was and now else was == now):
                breaks.append(f"{name}: {key} was {was!r} and is {now!r}")
    return breaks
