"""Reads ground Prolog facts as data. Nothing in the file is run, and Prolog is not needed."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import chain

from keras_tprism.data.request import Blocks, Chunk, Request, excerpt
from keras_tprism.errors import DataError

_MAX_CLAUSE_CHARACTERS = 1 << 24

_GAP = r"(?:\s++|%[^\n]*+|/\*(?s:.*?)\*/)*+"
_CODE = r"x[0-9A-Fa-f]+\\?|[0-7]+\\?|u[0-9A-Fa-f]{4}|U[0-9A-Fa-f]{8}"
_IN_QUOTES = "|".join(rf"{q}(?:[^{q}\\\n]++|{q}{q}|\\(?:{_CODE}|(?s:.)))*+{q}" for q in "'\"")
_NAME = rf"(?>{_IN_QUOTES}|-?\d++\.\d++(?:[eE][-+]?\d+)?|-\d++|\w++)"
_ARGUMENT = re.compile(rf"{_GAP}({_NAME}){_GAP},?")
_SPACE = re.compile(_GAP)
_DECLARATION = re.compile(
    r":-\s*(?:dynamic|discontiguous|multifile|module|encoding|style_check)\b[^.]*+\.(?![^\s%])"
)
_FACT = re.compile(
    rf"{_GAP}({_NAME})\(((?:{_GAP}{_NAME}{_GAP},)*+{_GAP}{_NAME}{_GAP})\){_GAP}\.(?![^\s%])"
)
_LOOSE_FACT = re.compile(r"([^\s(),]+)\((.*?)\)\s*\.(?![^\s%])")
_LOOSE_OPENING = re.compile(
    rf"{_GAP}(?::-\s*[a-z]|[\d.]++ *:: *\w++\(.*\)\s*\."
    r"|[a-z]\w*+\([^()\t\n,]*+,[^()\t\n]*+\) *(?:\.(?!\S)|\n|$))"
)
_WEIGHTED = re.compile(r"(?:[\w.+/-]++|t\([^()\n]*\)) *:: *[a-z']")
_ESCAPED = dict(zip("abfnrtves\\'\"`", "\a\b\f\n\r\t\v\x1b \\'\"`", strict=True)) | {"\n": ""}


def looks_like_prolog(text: str) -> bool:
    """Whether the first thing after any comments is a directive or a fact, even a faulty one."""
    return bool(_FACT.match(text) or _LOOSE_OPENING.match(text))


def read_prolog_facts(blocks: Blocks, request: Request) -> Iterator[Chunk]:
    """Yields facts such as `rel(a, likes, b).`, or `likes(a, b).` for the same triple."""
    positions = [column for column in request.chosen if not isinstance(column, str)]
    if len(positions) < len(request.chosen) or min(positions, default=0) < 0:
        raise DataError(
            f"{request.name}: facts have no header. Give `columns` as positions from 0."
        )
    wrapper, binary = request.predicate, None
    for facts in _facts(blocks, request):
        cells: list[str] = []
        for line, predicate, arguments in facts:
            if request.predicate not in (None, predicate):
                continue
            signature = f"{predicate}/{len(arguments)}"
            if len(arguments) == 2 and request.count == 3 and not positions:
                if predicate != wrapper or request.predicate:
                    cells += (arguments[0], predicate, arguments[1])
                    binary = binary or signature
                    continue
            elif wrapper is None:
                wrapper = predicate
            elif predicate != wrapper:
                raise request.error(
                    line,
                    f"{signature} follows facts of {wrapper}. Say which to read, as in "
                    f"predicate={wrapper!r}.",
                )
            if len(arguments) <= max(positions) if positions else len(arguments) != request.count:
                raise request.error(
                    line,
                    f"expected {max(positions) + 1 if positions else request.count} arguments, but "
                    f"found {signature}. Correct it, or choose with `predicate` or `columns`.",
                )
            cells += [arguments[position] for position in positions] or arguments
        yield {name: cells[i :: request.count] for i, name in enumerate(request.result_names())}
    if wrapper and binary and not request.predicate:
        request.warn(
            0,
            f"the relation of {binary} is its name, but that of {wrapper}/3 is its second "
            f"argument. If {wrapper} is itself a relation, remove its facts, or read one "
            "`predicate` at a time.",
        )


def _facts(blocks: Blocks, request: Request) -> Iterator[list[tuple[int, str, list[str]]]]:
    """Yields, for each block, the line, predicate and arguments of the facts that end in it."""
    line, text = 0, ""
    for first, block in chain(blocks, [(0, "")]):
        line, text = line or first, text + block
        facts, at = [], 0
        while True:
            space = _SPACE.match(text, at)
            start = space.end() if space else at
            line, at = line + text.count("\n", at, start), start
            match = _FACT.match(text, at) or _DECLARATION.match(text, at)
            if match is None:
                break
            if match.re is _FACT:
                names = [_name(t, line, request) for t in (match[1], *_ARGUMENT.findall(match[2]))]
                facts.append((line, names[0], names[1:]))
            line, at = line + match[0].count("\n"), match.end()
        yield facts
        text = text[at:]  # a clause or comment that the next block may complete
        if text and (not block or len(text) > _MAX_CLAUSE_CHARACTERS):
            found = text.partition("\n")[0]
            raise request.error(line, _diagnosis(found), value=found)


def _diagnosis(found: str) -> str:
    """Says why a line is no fact."""
    if _WEIGHTED.match(found):
        return (
            f"{excerpt(found)} has a probability in ProbLog's `::` notation, which is not read. "
            "Remove it, or make it an argument and keep that with `columns`."
        )
    if ":-" not in re.sub(_IN_QUOTES, "", found) and (loose := _LOOSE_FACT.match(found)):
        for name in [loose[1], *re.findall(rf"\s*((?:{_IN_QUOTES})\s*(?=,|$)|[^,]+)", loose[2])]:
            name = name.strip()
            if name and not re.fullmatch(_NAME, name) and not re.search(r"^['\"]|[(\[]", name):
                quoted = name.replace("\\", "\\\\").replace("'", "''")
                return f"{name} is not one name in Prolog. To use it as one, quote it: '{quoted}'."
    return (
        f"expected a fact such as `rel(a, likes, 'B c').`, but found {excerpt(found)}. "
        "Check its quotes and full stop. Rules and nested terms belong in the program."
    )


def _name(token: str, line: int, request: Request) -> str:
    quote = token[0]
    if quote not in "'\"":
        if quote.isupper() or quote == "_":
            message = f"{token} is a variable. To use it as a name, quote it: '{token}'."
            raise request.error(line, message, value=token)
        return token
    name = token[1:-1]
    if "\\" in name or quote in name:
        try:
            name = re.sub(rf"{quote}{quote}|\\({_CODE}|(?s:.))", _unescape, name)
            name.encode()
        except (KeyError, ValueError, OverflowError):
            message = f"{excerpt(token)} has a bad escape. Write a backslash as two."
            raise request.error(line, message, value=token) from None
    if not name:
        raise request.error(line, "a name is empty. Fill it in or remove the fact.", value="")
    return name


def _unescape(match: re.Match[str]) -> str:
    code = match[1]
    if code is None:
        return match[0][0]
    if code[0] in "xuU":
        return chr(int(code[1:].rstrip("\\"), 16))
    return chr(int(code.rstrip("\\"), 8)) if code[0].isdigit() else _ESCAPED[code]
