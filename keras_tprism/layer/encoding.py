"""Learns the symbols of a user's rows, and turns the rows into ids."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from keras_tprism.equations.form import fact_axis
from keras_tprism.equations.join_order import reaches
from keras_tprism.errors import DataError
from keras_tprism.logic import terms
from keras_tprism.logic.columns import Frames, Rows, streamed
from keras_tprism.logic.graph import Goal
from keras_tprism.program import CompiledProgram
from keras_tprism.program.arguments import warn_of_padding
from keras_tprism.program.facts import Unfinished, share_among_facts, with_symbols_of
from keras_tprism.program.frames import goal_columns, in_goal_order
from keras_tprism.program.roles import variables_of

_FEW_STRANGERS = 4


def adapted(
    program: CompiledProgram,
    frames: Sequence[Frames],
    facts: Mapping[str, Rows],
    zeros: bool,
    blanks: bool,
) -> CompiledProgram:
    if not frames and not facts:
        raise DataError("adapt needs at least one DataFrame.")
    _require_finished(program)
    after = with_symbols_of(program, facts)
    after = after.adapted(frames, zeros, blanks) if frames else after
    if not facts:  # With them, `set_facts` is about to follow.
        _warn_of_strangers(program, after, frames)
    old = set(program.layout.vocabularies.values())
    for vocabulary in set(after.layout.vocabularies.values()) - old:
        warn_of_padding(vocabulary.symbols or ())
    return after


def encoded(
    program: CompiledProgram, frame: Frames, zeros: bool, drop: bool, blanks: bool
) -> tuple[CompiledProgram, np.ndarray]:
    """The program with any new goals, and the rows as ids."""
    _require_finished(program)
    given, parts = 0, []
    for chunk in streamed(frame):
        program = program.accepting(chunk, blanks) if zeros and not drop else program
        program, ids, known = program.encoded(chunk, zeros, not drop, blanks)
        parts.append(ids if known.all() else ids[known])
        given += len(ids)
    ids = parts[0] if len(parts) == 1 else np.concatenate(parts)
    if len(ids) < given:
        message = f"Dropped {given - len(ids)} of {given} rows with unknown symbols."
        warnings.warn(message, stacklevel=3)
    return program, ids


def _require_finished(program: CompiledProgram) -> None:
    if isinstance(program.equations.missing, Unfinished):
        raise program.equations.missing


def _warn_of_strangers(
    before: CompiledProgram, after: CompiledProgram, frames: Sequence[Frames]
) -> None:
    """Rows of another graph than the facts' would all get one score, with no error."""
    vocabularies, lookups = after.layout.vocabularies, after.goal.slots("lookup")
    for vocabulary in dict.fromkeys(after.vocabulary(slot)[0] for slot in lookups):
        slots = [slot for slot in lookups if after.vocabulary(slot)[0] is vocabulary]
        columns = [
            ids[:, n]
            for name, ids in after.equations.facts.items()
            for n in range(ids.shape[1])
            if vocabularies[fact_axis(name, n)] is vocabulary
        ]
        old, count = before.vocabulary(slots[0])[0].count or 0, vocabulary.count or 0
        if not columns or count - old <= _FEW_STRANGERS or after.weights_by(vocabulary):
            continue
        in_facts = np.bincount(np.concatenate(columns), minlength=count) > 0
        for frame in frames:
            ids = np.arange(count)  # A stream cannot be read again, so all symbols stand for it.
            if not isinstance(frame, Iterator):
                cells = goal_columns(after.goal, frame, blanks=True)[1]
                ids = np.unique(np.concatenate([vocabulary.ids(cells[x].values) for x in slots]))
                ids = ids[ids >= 0]
            strangers = ids[~in_facts[ids]]
            if len(strangers) > max(_FEW_STRANGERS, len(ids) / 2):
                example = vocabulary.names(count)[strangers[0]]
                warnings.warn(
                    f"{len(strangers):,} of these {len(ids):,} symbols, such as {example!r}, are "
                    "in no fact and have no weights, so the model cannot tell them apart. If the "
                    "rows are of another graph, give it that graph: layer.set_facts(name, frame).",
                    stacklevel=4,
                )
                return


def warn_of_self_proofs(program: CompiledProgram, frame: Frames) -> None:
    """Training rows that are among the facts would each learn to prove themselves."""
    if program.declarations.hide or not program.equations.facts or isinstance(frame, Iterator):
        return
    if not reaches(program.equations, program.goal.columns[-1]):
        return
    rows = in_goal_order(program.goal, frame)
    for name, facts in program.equations.facts.items():
        wider = facts.shape[1] > rows.shape[1]
        own = _with_constants(program.goal, rows) if wider else rows
        if share_among_facts(program, name, own) == 1:
            cure = "Make the goal's constant a column, and pass" if wider else "Pass"
            warnings.warn(
                f"These rows are also the facts {name!r}, so in training each is its own proof. "
                f"{cure} hide={name!r} to the layer, or triples_as={name!r} to tp.train.",
                stacklevel=3,
            )


def _with_constants(goal: Goal, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with a column for each of the goal's constants too."""
    rows = rows.set_axis(variables_of(goal), axis=1)
    for n, argument in enumerate(terms.parts(terms.parse(goal.text))):
        if isinstance(argument, str | int) and n <= rows.shape[1]:
            rows.insert(n, n, argument)
    return rows
