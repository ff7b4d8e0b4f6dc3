"""A program's text and facts, and the searches that can be run on them."""

from __future__ import annotations

import difflib
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from keras_tprism.data.bundled import bundled_folder
from keras_tprism.data.text import read_text
from keras_tprism.errors import DataError, ProgramError
from keras_tprism.limits import Limits
from keras_tprism.logic import terms
from keras_tprism.logic.columns import FactTable
from keras_tprism.logic.graph import Ints
from keras_tprism.logic.skimming import included
from keras_tprism.logic.terms import Struct, Term
from keras_tprism.prolog import process
from keras_tprism.prolog.replies import Draws, Reply, SearchResult

_SUFFIXES = ("", ".pl", ".psm")


@dataclass
class Source:
    """Everything that a search needs. It holds no Prolog state, and outlives its files.

    Args:
        sources: The text of each file by name, the main one first.
        includes: For each including file, the file that each name in it stands for.
        folder: Where included files are read from, until all have been.
    """

    sources: dict[str, str]
    includes: dict[str, dict[str, str]] = field(default_factory=dict)
    folder: Path | None = None
    facts: dict[str, FactTable] = field(default_factory=dict)
    limits: Limits = field(default_factory=Limits)
    trusted: bool = False

    @classmethod
    def from_file(cls, name: str | os.PathLike[str]) -> Source:
        """Reads a path or, for a bare name that is no file here, a bundled program."""
        path, models = Path(name), bundled_folder("models")
        places = [path]
        if path.name == os.fspath(name):
            places += [models / f"{path}{suffix}" for suffix in _SUFFIXES]
        found = next((place for place in places if os.path.isfile(place)), None)
        if found is None:
            bundled = sorted(file.name for file in models.glob("*.pl"))
            beside = {file.name: str(file) for file in path.parent.glob("*.pl")}
            near = difflib.get_close_matches(path.name, [*bundled, *beside], 1, cutoff=0.75)
            hint = f"Did you mean {beside.get(near[0], near[0])}? " if near else ""
            raise ProgramError(
                f"there is no program file {os.fspath(name)!r}. {hint}Pass a path, the text as "
                f"source=, or a bundled program: {', '.join(bundled)}."
            )
        return cls({found.name: _read(found)}, folder=found.resolve().parent)

    @classmethod
    def from_text(cls, text: str) -> Source:
        text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
        return cls({"<source>": text}, folder=Path.cwd())

    @property
    def name(self) -> str:
        return next(iter(self.sources))

    def mentions(self, name: str) -> bool:
        """Whether a name stands anywhere in the sources as a word."""
        word = re.compile(rf"(?<!\w){re.escape(name)}(?!\w)")
        return any(word.search(text) for text in self.sources.values())

    def texts(self) -> tuple[str, ...]:
        """The text of each file, with the included ones that no search has read yet."""
        unread = list(self.sources) if self.folder else []
        for parent in unread:
            for name in included(self.sources[parent]):
                self._include(parent, name)
            unread += [file for file in self.sources if file not in unread]
        return tuple(self.sources.values())

    def search(
        self,
        goal: str | None,
        rows: Sequence[str] = (),
        labels: bool = False,
        joins: bool = False,
        answers: bool = False,
    ) -> SearchResult:
        """Checks the program and searches for `goal`.

        Args:
            goal: The goal's text, or None for the default one.
            rows: For each goal to search, its structural arguments as a Prolog list. A goal
                without structural arguments is searched once. A `_` among them is summed over.
            labels: Whether to give each node its goal's text, and each instance its body's.
            joins: Whether to leave the facts to the runtime. A `ProgramError` then names the
                clause that stands in the way, if one does.
            answers: Whether to search for each answer of the goal, in place of rows.
        """
        task = "answers" if answers else Struct("rows", (len(rows),))
        # Many searches never read the facts, and they are slow to send.
        reply, numbers, facts = self._run(goal, task, rows, labels, joins, facts=bool(rows))
        if not reply["error"]:
            return reply.answer(numbers, facts)
        note = f" {goal} may have endless answers." if answers and reply["row"] else ""
        for row in (rows[row] for (row,) in reply["row"] if row >= 0):
            note = f" The goal's arguments were {row[1:-1][:200]}."
        error = reply.error(self.name, note)
        if ("unbound",) in reply["cause"]:  # The usual search follows, and takes it.
            warnings.warn(
                f"{error}\nAs it stands, the test is made once, and not for each of the variable's "
                "values. If that is a `_` of the goal, layer.answers can sum over them.",
                stacklevel=1,
            )
        raise error

    def sample(
        self, goal: str, switches: Iterable[tuple[Term, list[float]]], count: int, seed: int
    ) -> Draws | None:
        """Runs a goal forward until it has had `count` proofs, with these probabilities for the
        switches. None if there is more to its value than switches and fixed probabilities."""
        limits = self.limits
        task = Struct("sample", (count, seed, int(limits.attempts), int(limits.choices)))
        rows = [terms.show(Struct("-", (switch, tuple(shares)))) for switch, shares in switches]
        reply = self._run(goal, task, rows)[0]
        if reply["wanted"]:
            return None
        if reply["error"]:
            note = f" A run of {goal} may never end, or nearly always fail."
            raise reply.error(self.name, note if reply["row"] else "")
        return reply.draws(count)

    def _run(
        self,
        goal: str | None,
        task: Term,
        rows: Sequence[str],
        labels: bool = False,
        joins: bool = False,
        facts: bool = False,
    ) -> tuple[Reply, Ints, bool]:
        """Asks again for as long as Prolog wants the facts or a file. Says if it got the facts."""
        while True:
            request = self._request(goal, task, rows, labels, joins, facts)
            lines, numbers = process.run(request, self.limits.search_seconds)
            reply = Reply(lines)
            if not reply["error"]:
                self.folder = None
            if ("facts",) in reply["wanted"]:
                facts = True
            elif not (reply["include"] and self._include(*reply["include"][0])):
                return reply, numbers, facts

    def _include(self, parent: str, name: str) -> bool:
        if self.folder is None:
            return False
        for suffix in _SUFFIXES:
            relative = os.path.normpath(Path(parent).parent / (name + suffix))
            if (self.folder / relative).is_file():
                self.sources.setdefault(relative, _read(self.folder / relative))
                self.includes.setdefault(parent, {})[name] = relative
                return True
        return False

    def _request(
        self,
        goal: str | None,
        task: Term,
        rows: Sequence[str],
        labels: bool,
        joins: bool,
        facts: bool,
    ) -> Iterator[str]:
        atom, limits = terms.quoted, self.limits
        sources = [f"{atom(name)}-{atom(text, chr(34))}" for name, text in self.sources.items()]
        sources += [
            f"{atom(parent)}/{atom(name)}-{atom(file)}"
            for parent, names in self.includes.items()
            for name, file in names.items()
        ]
        relations = [f"({atom(name)})/{table.arity}" for name, table in self.facts.items()]
        options = (
            *(str(flag).lower() for flag in (self.trusted, labels, joins, facts)),
            task,
            limits.search_seconds,
            int(limits.search_memory),
            int(limits.graph_size),
        )
        yield (
            f"request({atom(self.name)},{'none' if goal is None else atom(goal, chr(34))},"
            f"[{','.join(sources)}],[{','.join(relations)}],"
            f"{terms.show(Struct('options', options))})"
        )
        for name, table in self.facts.items() if facts else ():
            functor = atom(name)
            yield from (f"{functor}({arguments})" for arguments in table.texts())
        yield "rows"
        yield from rows


def _read(path: Path) -> str:
    try:
        return read_text(path)
    except DataError as error:
        raise ProgramError(str(error)) from error
