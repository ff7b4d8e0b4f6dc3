"""Reads Prolog text just far enough to tell what stands in which argument.

It knows no precedence and refuses nothing: the Prolog side is the judge of a program's syntax.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from keras_tprism.logic import terms
from keras_tprism.logic.terms import Term

_TOKEN = re.compile(
    r"""\s+|%[^\n]*|/\*.*?\*/
    |(?P<end>\.(?=\s|%|\Z))
    |(?P<code>0'(?:\\.|''|.))
    |(?P<number>(?:(?<![\w)\]])-)?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?(?!\w))
    |(?P<name>'(?:[^'\\]|\\x[0-9a-fA-F]+\\|\\[0-7]+\\|\\.|'')*'|\w+)(?P<call>\()?
    |"(?:[^"\\]|\\.)*"
    |(?P<open>[(\[{])|(?P<close>[)\]}])|(?P<mark>[,;|])
    |(?P<operator>(?:(?!-\d)[-+*/\\^<>=~:.?@\#&$])+|-)""",
    re.VERBOSE | re.DOTALL,
)
_MAY_INCLUDE = re.compile(r"include|consult|ensure_loaded|use_module|:-\s*\[")
_CONTROL = {",", ";", "|", "->", "*->", "\\+"}
_NECKS = {":-", "-->"}
_WORD_OPERATORS = {"is", "mod", "rem", "div"}


@dataclass
class Phrase:
    """An argument or a goal: its operands, and the operators between them."""

    operands: list[Term | Group] = field(default_factory=list)
    operators: set[str] = field(default_factory=set)


@dataclass
class Group:
    """A compound term's arguments, or with no name what brackets enclose."""

    name: str | None
    bracket: str
    phrases: list[Phrase] = field(default_factory=lambda: [Phrase()])


def clauses(text: str) -> Iterator[Group]:
    """Each clause as its head and goals. Its `bracket` is `:-`, `-->` or empty."""
    stack = [Group(None, "")]
    for token in _TOKEN.finditer(text):
        kind, group = token.lastgroup, stack[-1]
        phrase, word = group.phrases[-1], token[0]
        if kind == "end":
            yield stack[0]
            stack = [Group(None, "")]
        elif kind in ("call", "open"):
            inner = Group(_atom(token["name"]) if kind == "call" else None, word[-1])
            phrase.operands.append(inner)
            if len(stack) <= terms.MOST_NESTING:
                stack.append(inner)
        elif kind == "close":
            del stack[max(len(stack) - 1, 1) :]
        elif word in _NECKS and len(stack) == 1:
            group.bracket = word
            group.phrases.append(Phrase())
        elif word in _CONTROL and (word != "\\+" or phrase.operands):
            group.phrases.append(Phrase())
        elif kind == "operator" or (word in _WORD_OPERATORS and phrase.operands):
            phrase.operators.add(word)
        elif kind == "number" and len(word) < 400:
            phrase.operands.append(terms.parse(word))
        elif kind == "name":
            is_variable = word[0] == "_" or word[0].isupper()
            phrase.operands.append(terms.Var(word) if is_variable else _atom(word))
    yield stack[0]


def included(text: str) -> Iterator[str]:
    """The files that a program's directives name."""
    for clause in clauses(text) if _MAY_INCLUDE.search(text) else ():
        if clause.bracket == ":-" and not clause.phrases[0].operands:
            for group in (x for phrase in clause.phrases for x in phrase.operands):
                reads = (None, "include", "consult", "ensure_loaded", "use_module")
                if isinstance(group, Group) and group.name in reads:
                    for names in (phrase.operands for phrase in group.phrases):
                        if names and all(isinstance(name, str) for name in names):
                            yield "/".join(map(str, names))


def _atom(word: str) -> str:
    try:
        return str(terms.parse(word)) if word[0] == "'" else word
    except ValueError:
        return word
