"""Takes a program's facts with their inverses, and replaces its facts and constants."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import combinations, compress
from typing import TypeAlias

import numpy as np
import pandas as pd

from keras_tprism.equations.form import Constant, Layout, fact_axis
from keras_tprism.equations.symbols import UnknownKey
from keras_tprism.errors import DataError, ProgramError
from keras_tprism.logic.columns import Column, FactTable, Rows, as_frame, columns_of
from keras_tprism.logic.graph import Goal, Graph, Ints
from keras_tprism.logic.terms import Struct
from keras_tprism.logic.vocabulary import Vocabulary, inverse
from keras_tprism.program import arguments
from keras_tprism.program.compiled import CompiledProgram
from keras_tprism.program.respelling import met_goals
from keras_tprism.program.roles import columns_named
from keras_tprism.prolog import Source

Searched: TypeAlias = tuple[Graph, Ints]

_SAMPLE, _FEW_ROWS = 1000, 64


class Unfinished(DataError):
    """Facts and constants do not fit each other. Those along `axes` have been replaced."""

    def __init__(self, fault: Exception, axes: list[str]) -> None:
        super().__init__(
            f"The facts and constants do not fit each other since one was replaced. Replace the "
            f"rest too, with set_facts or set_tensor. The first fault is: {fault}"
        )
        self.axes = axes


def with_inverses(table: FactTable) -> FactTable:
    """The facts, and each with its first and third arguments swapped under the inverse relation."""
    if table.arity < 3:
        return table
    columns = list(zip(table.values, table.codes.T, strict=True))
    first, (relations, codes), second, *rest = columns
    turned = [second, (list(map(inverse, relations)), codes), first, *rest]
    stacked = []
    for (symbols, top), (others, bottom) in zip(columns, turned, strict=True):
        both = Vocabulary(symbols).extended(others)
        ids = np.append(top, both.ids(others)[bottom])
        stacked.append(Column(None, both.symbols or [], ids, pd.RangeIndex(len(ids))))
    return FactTable.of(stacked)[0]


def given_facts(
    source: Source, asked: str | None, given: Mapping[str, Rows], hide: str | None, inverse: bool
) -> dict[str, FactTable]:
    """A new layer's facts. With `inverse`, the hidden ones have their inverses."""
    if hide is None:
        return arguments.facts(given, None, source, asked)
    rows = given[hide]
    if isinstance(rows, pd.DataFrame) and any(isinstance(x, str) for x in rows.columns):
        with suppress(ProgramError, DataError):  # What is wrong is said later, and in full.
            given = {**given, hide: _as_goal_rows(_goal_over(source, asked, given), rows)}
    tables = arguments.facts(given, hide if inverse else None, source, asked)
    return {**tables, hide: with_inverses(tables[hide])} if inverse else tables


def _goal_over(source: Source, asked: str | None, facts: Mapping[str, Rows]) -> Goal:
    """Its variables do not depend on the facts, so empty tables stand in for those."""
    widths = {name: as_frame(rows).shape[1] for name, rows in facts.items()}
    empty = {name: FactTable([[]] * n, np.zeros((0, n), np.int64)) for name, n in widths.items()}
    return replace(source, facts=empty).search(asked, joins=True).goal


def _prepared(program: CompiledProgram, name: str, rows: Rows) -> FactTable:
    """New facts for a name, checked and with their inverses if the old ones had them."""
    facts, declarations = program.source.facts, program.declarations
    if name not in facts:
        raise DataError(
            f"The layer has no facts named {name!r}. It has: {list(facts)}.", value=name
        )
    triples = declarations.hide if declarations.inverse else None
    if isinstance(rows, pd.DataFrame) and name == declarations.hide:
        rows = _as_goal_rows(program.goal, rows)
    table = arguments.facts({name: rows}, triples, program.source, program.asked)[name]
    if table.arity != facts[name].arity:
        raise DataError(
            f"The facts {name!r} have {facts[name].arity} columns, but the new ones have "
            f"{table.arity}. Select the columns, as in frame[[...]]."
        )
    return with_inverses(table) if name in declarations.inverted else table


def _as_goal_rows(goal: Goal, rows: pd.DataFrame) -> pd.DataFrame:
    """Hidden facts are rows of the goal, so their labels count as those of training rows do."""
    order = columns_named(goal, rows.columns)
    return rows.iloc[:, np.argsort(order)].set_axis(range(len(order)), axis=1) if order else rows


def _holding(program: CompiledProgram, tables: Mapping[str, FactTable]) -> CompiledProgram:
    """With other facts, and its goals yet to be searched again."""
    facts = {**program.source.facts, **tables}
    source = replace(program.source, facts=facts)
    program = replace(
        program, source=source, declarations=replace(program.declarations, facts=facts)
    )
    met = met_goals(source, program.goal, program.asked, program.goals)
    return program if met == list(program.goals) else program.having_met(met)


def with_facts(program: CompiledProgram, name: str, rows: Rows) -> CompiledProgram:
    """The same weights over other facts."""
    table = _prepared(program, name, rows)
    _warn_of_swapped_columns(name, program.source.facts[name], table)
    changed = _holding(program, {name: table})
    searched = _searched(changed) if program.reads_facts else None
    axes = [fact_axis(name, column) for column in range(table.arity)]
    cure = f"Call layer.adapt(facts={{{name!r}: frame}}) first, and train the rows that it adds."
    return _rederived(changed, axes, searched, cure, _meets_a_constant(program, axes))


def _warn_of_swapped_columns(name: str, old: FactTable, new: FactTable) -> None:
    """New facts that fit the old ones only once two of their columns trade places."""
    if not len(old.codes) or not len(new.codes):
        return
    sample, held = new.codes[:: len(new.codes) // _SAMPLE + 1], [Vocabulary(x) for x in old.values]
    cells = [[new.values[n][code] for code in sample[:, n]] for n in range(new.arity)]

    def fit(order: list[int]) -> np.ndarray:
        """The share of the rows that are made of their columns' old symbols, and of old facts."""
        ids = np.stack([own.ids(cells[n]) for own, n in zip(held, order, strict=True)], axis=1)
        near = set(map(tuple, old.codes[np.isin(old.codes[:, 0], ids[:, 0])].tolist()))
        return np.mean([(min(row) >= 0, tuple(row) in near) for row in ids.tolist()], axis=0)

    poor = fit(list(range(new.arity))) < 0.1
    for a, b in combinations(range(new.arity) if poor.any() else (), 2):
        if (fit([{a: b, b: a}.get(n, n) for n in range(new.arity)])[poor] > 0.9).any():
            warnings.warn(
                f"The new facts {name!r} fit the old ones only if their columns {a + 1} and "
                f"{b + 1} trade places. Facts are taken by position, so check the columns' order.",
                stacklevel=4,
            )
            return


def share_among_facts(program: CompiledProgram, name: str, rows: pd.DataFrame) -> float:
    """Of a sample of the rows, the share that are joined facts of this name."""
    facts = program.equations.facts.get(name)
    if facts is None or facts.shape[1] != rows.shape[1] or not len(rows):
        return 0.0
    columns = columns_of(rows.iloc[:: len(rows) // _FEW_ROWS + 1], blanks=True)
    vocabularies = (program.layout.vocabularies[fact_axis(name, n)] for n in range(len(columns)))
    ids = [v.ids(x.values)[x.codes] for v, x in zip(vocabularies, columns, strict=True)]
    near = set(map(tuple, facts[np.isin(facts[:, 0], ids[0])].tolist()))
    return float(np.mean([row in near for row in zip(*(x.tolist() for x in ids), strict=True)]))


def with_symbols_of(program: CompiledProgram, facts: Mapping[str, Rows]) -> CompiledProgram:
    """The same facts, with rows in the weights for the symbols of others."""
    earlier = dict[str, FactTable]()
    for name, rows in facts.items():
        table, vocabularies = _prepared(program, name, rows), program.layout.vocabularies
        if program.equations.graph.joins:
            columns = {fact_axis(name, n): values for n, values in enumerate(table.values)}
            keys = [x for x in columns if x in vocabularies and program.weights_by(vocabularies[x])]
            program = program.derived(grow=True, data={axis: columns[axis] for axis in keys})
        else:  # Its proofs depend on whether the other tables are replaced before it.
            program = _with_keys_under(program, {name: table})
            earlier[name] = table
            program = _with_keys_under(program, earlier) if len(earlier) > 1 else program
    return program


def _with_keys_under(program: CompiledProgram, tables: Mapping[str, FactTable]) -> CompiledProgram:
    other = _holding(program, tables)
    layout = other.derived(grow=True, searched=_searched(other)).layout
    return _with_layout(program, layout).derived(grow=True)


def with_constant(
    program: CompiledProgram, name: str, array: Constant, symbols: Vocabulary | None
) -> CompiledProgram:
    """The same weights with another constant. `symbols` name its rows, if it is a DataFrame."""
    declarations, tensor = program.declarations, program.layout.tensors.get(name)
    old, named = declarations.constants[name].shape, declarations.declared.get(name)
    if array.ndim != len(old):
        raise DataError(f"{name} needs {len(old)} axes, as in {old}. Received: {array.shape}")
    if named and not symbols and named.count == array.shape[0]:
        symbols = named
    elif named and not symbols and named.symbols:
        raise DataError(f"The rows of {name} have names. Give them as the index of a DataFrame.")
    declared = {key: x for key, x in {**declarations.declared, name: symbols}.items() if x}
    constants = {**declarations.constants, name: array}
    changed = replace(
        program, declarations=replace(declarations, constants=constants, declared=declared)
    )
    axes = list(tensor.axes) if tensor else []
    if array.shape == old and getattr(symbols, "symbols", None) == getattr(named, "symbols", None):
        axes = []  # Only its values change, so every id stays.
    # Other data can make up for other rows, but not for another width.
    same_width = all(a == b or a == old[0] for a, b in zip(old, array.shape, strict=True))
    rivals = (x for key, x in constants.items() if key != name)
    shared = bool(declarations.facts) or any({*x.shape[:2]} & {*old[:1]} for x in rivals)
    cure = "The symbols that key a weight must stay as they are, in their order."
    return _rederived(changed, axes, None, cure, same_width and shared)


def _searched(program: CompiledProgram) -> Searched:
    """The graph of the goals that the program has met, under the facts that it now has."""
    joins = program.equations.graph.joins
    answer = program.source.search(program.asked, list(program.goals), joins=joins)
    return answer.graph, answer.roots


def _with_layout(program: CompiledProgram, layout: Layout) -> CompiledProgram:
    return replace(program, equations=replace(program.equations, layout=layout))


def _meets_a_constant(program: CompiledProgram, axes: list[str]) -> bool:
    """Whether facts along these axes may choose the rows of a constant."""
    layout = program.layout
    constants = (a for x in layout.tensors.values() if x.constant for a in x.axes)
    theirs = {layout.vocabularies[axis] for axis in constants if axis in layout.vocabularies}
    if not program.equations.graph.joins:
        return bool(theirs)
    return not theirs.isdisjoint(map(layout.vocabularies.get, axes))


def _rederived(
    program: CompiledProgram, axes: list[str], searched: Searched | None, cure: str, may_wait: bool
) -> CompiledProgram:
    """Learns anew the symbols along some axes, but for those that key a weight.

    With `may_wait`, data that does not fit the other facts and constants is taken all the same,
    since those may be replaced next. Until then the program has that fault as its `missing`.
    """
    layout, equations = program.layout, program.equations
    if isinstance(equations.missing, Unfinished):
        axes = [*axes, *equations.missing.axes]
    old = {layout.vocabularies[axis] for axis in axes if axis in layout.vocabularies}
    stale = {vocabulary for vocabulary in old if not program.weights_by(vocabulary)}
    kept = {axis: x for axis, x in layout.vocabularies.items() if x not in stale}
    fresh = _with_layout(program, replace(layout, vocabularies=kept))
    graph, roots = searched or (equations.graph, equations.roots)
    try:
        after = _derived(fresh, (graph, roots))
    except (DataError, ProgramError) as error:
        if not may_wait or (old and not stale):
            raise
        waiting = replace(equations, graph=graph, roots=roots, missing=Unfinished(error, axes))
        return replace(program, equations=waiting)
    if program.weights:
        _require_same_weights(program, after, cure)
    return after


def _derived(program: CompiledProgram, searched: Searched) -> CompiledProgram:
    """Forgets the goals that were met if they read rows that a constant no longer has."""
    try:
        return program.derived(grow=True, searched=searched)
    except UnknownKey:
        if not program.goals:
            raise
    program = program.having_met([])
    return program.derived(grow=True, searched=_searched(program))


def _require_same_weights(before: CompiledProgram, after: CompiledProgram, cure: str) -> None:
    for name, tensor in after.layout.tensors.items():
        if tensor.constant:
            continue
        if name not in before.layout.tensors:
            raise DataError(f"This needs the new weight {name}. {cure}", value=name)
        for axis in tensor.axes:
            old, new = (x.layout.vocabularies.get(axis) for x in (before, after))
            if not (old and new) or old.symbols == new.symbols:
                continue
            symbols = new.symbols or []
            unknown = list(compress(symbols, old.ids(symbols) < 0))
            if not unknown:
                raise DataError(f"The rows of {name} would be for other symbols. {cure}")
            symbol = min(unknown, key=lambda x: isinstance(x, Struct))  # Not its inverse.
            problem = f"The model's weight {name} has learned nothing of the new symbol {symbol!r}."
            raise DataError(f"{problem} {cure}", value=symbol)
