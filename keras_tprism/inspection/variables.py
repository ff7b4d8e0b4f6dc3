"""Reads a clause's text: which variables its instances are summed over, and what needs brackets."""

from __future__ import annotations

import re
from collections.abc import Sequence

_QUOTED = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")
_VARIABLE = re.compile(r"(?<!\w)[^\W\d]\w*")
_COMPUTED = re.compile(r"(?<!\w)(\w+) is\b")
_ALIAS = re.compile(r"(\w+)=\w+")
_TEST = re.compile(r"\\\+.*|forall\(.*|.*(?:[<>]|\\=|==|=:=).*")
_BRACKETED = re.compile(r"[(\[{][^()\[\]{}]*[)\]}]")
_LOOSE = re.compile(r";|->")
_CLOSED = re.compile(r"-?[\w.*]+(?:(?<=\de)[-+]\d+)?")
# Goals with one answer, which follows from what other goals have bound.
_FUNCTION = re.compile(
    r"(?:findall|aggregate_all|length|succ|plus|sort|msort|reverse|last|sum_list|max_list|min_list"
    r"|atom_length|atom_codes|atom_chars|memberchk|once|values|get_values)\(.*|.*=.*"
)


def summed_variables(head: str, guards: Sequence[str], subgoals: Sequence[str]) -> tuple[str, ...]:
    """Those that are not in the head and do not follow from others, as `M` does in `M is N-1`."""
    guards = [goal for guard in guards for goal in _goals(_QUOTED.sub("q", guard))]
    known = {*_variables(head), *(x for guard in guards for x in _COMPUTED.findall(guard))}
    found: list[str] = []
    derived: set[str] = set()
    for guard in guards:
        if len(_split(guard, ";")) > 1:
            found += _variables(guard) if "->" not in guard else []
        elif alias := _ALIAS.fullmatch(guard):
            derived.add(alias[1])
        elif _TEST.fullmatch(guard) or _COMPUTED.match(guard):
            continue
        elif _FUNCTION.fullmatch(guard):
            derived.update(_variables(guard))
        else:
            found += _variables(guard)
    found += [x for goal in subgoals for x in _variables(goal) if x not in derived]
    return tuple(x for x in dict.fromkeys(found) if x == "_" or x not in known)


def in_conjunction(goals: Sequence[str]) -> str:
    """Goals with commas between, and brackets around those that would fall apart."""
    loose = [len(goals) > 1 and bool(_LOOSE.search(_outermost(x))) for x in goals]
    return ", ".join(f"({x})" if apart else x for x, apart in zip(goals, loose, strict=True))


def as_factor(text: str) -> str:
    """A scalar's expression, in brackets unless it is one term or a product."""
    return text if _CLOSED.fullmatch(_outermost(text)) else f"({text})"


def _outermost(text: str) -> str:
    """Without what is in quotes or brackets."""
    text, count = _QUOTED.sub("q", text), 1
    while count:
        text, count = _BRACKETED.subn("", text)
    return text


def _goals(text: str) -> list[str]:
    """The goals of a conjunction. A disjunction stays whole."""
    if len(_split(text, ";")) > 1:
        return [text]
    return [goal[1:-1] if goal[0] + goal[-1] == "()" else goal for goal in _split(text, ",")]


def _split(text: str, separator: str) -> list[str]:
    """At each separator that is in no brackets."""
    parts, depth = [""], 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        if character == separator and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts if part.strip()]


def _variables(text: str) -> list[str]:
    words = _VARIABLE.findall(_QUOTED.sub("q", text))
    return [word for word in words if word[0] == "_" or word[0].isupper()]
