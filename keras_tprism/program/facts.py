"""Gives facts their inverses, and replaces a compiled program's facts and constants."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from keras_tprism.equations.form import Constant, fact_axis
from keras_tprism.errors import DataError, ProgramError
from keras_tprism.logic.columns import Column, FactTable, Rows
from keras_tprism.logic.terms import Term
from keras_tprism.logic.vocabulary import Vocabulary, inverse
from keras_tprism.program import arguments
from keras_tprism.program.compiled import CompiledProgram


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


def _prepared(program: CompiledProgram, name: str, rows: Rows) -> FactTable:
    """New facts for a name, checked and with their inverses if the old ones had them."""
    facts, declarations = program.source.facts, program.declarations
    if name not in facts:
        raise DataError(
            f"The layer has no facts named {name!r}. It has: {list(facts)}.", value=name
        )
    triples = declarations.hide if declarations.inverse else None
    table = arguments.facts({name: rows}, triples, program.source, program.asked)[name]
    if table.arity != facts[name].arity:
        raise DataError(
            f"The facts {name!r} have {facts[name].arity} columns, but the new ones have "
            f"{table.arity}. Select the columns, as in frame[[...]]."
        )
    return with_inverses(table) if name in declarations.inverted else table


def with_facts(program: CompiledProgram, name: str, rows: Rows) -> CompiledProgram:
    """The same weights over other facts."""
    table = _prepared(program, name, rows)
    facts = {**program.source.facts, name: table}
    changed = replace(
        program,
        source=replace(program.source, facts=facts),
        declarations=replace(program.declarations, facts=facts),
    )
    axes = [fact_axis(name, column) for column in range(table.arity)]
    cure = f"Call layer.adapt(facts={{{name!r}: frame}}) first, and train the rows that it adds."
    return _rederived(changed, axes, cure, search=program.reads_facts)


def with_symbols_of(program: CompiledProgram, facts: Mapping[str, Rows]) -> CompiledProgram:
    """The same facts, with rows in the weights for the symbols of others."""
    for name, rows in facts.items():
        if program.equations.graph.joins:
            table = _prepared(program, name, rows)
            symbols = {fact_axis(name, n): values for n, values in enumerate(table.values)}
            program = program.derived(grow=True, data=symbols)
            continue
        after = with_facts(replace(program, weights=False), name, rows)
        program = replace(program, equations=replace(program.equations, layout=after.layout))
        program = program.derived(grow=True)
    return program


def with_constant(
    program: CompiledProgram, name: str, array: Constant, symbols: Vocabulary | None
) -> CompiledProgram:
    """The same weights with another constant. `symbols` name its rows, if it is a DataFrame."""
    declarations, tensor = program.declarations, program.layout.tensors[name]
    old = declarations.constants[name]
    if array.ndim != old.ndim:
        raise DataError(f"{name} needs {old.ndim} axes, as in {old.shape}. Received: {array.shape}")
    declared = {key: x for key, x in declarations.declared.items() if key != name}
    before = declarations.declared.get(name)
    if symbols or (before and before.count == array.shape[0]):
        declared[name] = symbols or declarations.declared[name]
    elif before and before.symbols:
        raise DataError(f"The rows of {name} have names. Give them as the index of a DataFrame.")
    constants = {**declarations.constants, name: array}
    changed = replace(
        program, declarations=replace(declarations, constants=constants, declared=declared)
    )
    cure = "The symbols that key a weight must stay as they are, in their order."
    return _rederived(changed, list(tensor.axes), cure, search=False)


def _rederived(
    program: CompiledProgram, axes: list[str], cure: str, search: bool
) -> CompiledProgram:
    """Learns anew the symbols along some axes, but for those that key a weight."""
    layout, before = program.layout, program
    old = [layout.vocabularies[axis] for axis in axes if axis in layout.vocabularies]
    stale = [x for x in old if not (program.weights_by(x) and (program.weights or x.closed))]
    if not program.weights:  # Those of `adapt` must stay.
        stale = [x for x in stale if not program.weights_by(x)]
    kept = {axis: x for axis, x in layout.vocabularies.items() if not any(x is y for y in stale)}
    equations = replace(program.equations, layout=replace(layout, vocabularies=kept))
    program, searched = replace(program, equations=equations), None
    if search and (program.goals or not program.goal.slots("structural")):
        joins = equations.graph.joins
        answer = program.source.search(program.asked, list(program.goals), joins=joins)
        searched = answer.graph, answer.roots
    try:
        after = program.derived(grow=True, searched=searched)
    except (DataError, ProgramError) as error:
        if not _awaits_the_rest(before, stale):
            raise
        return replace(program, equations=replace(equations, missing=error, layout=layout))
    if before.weights:
        _require_same_weights(before, after, cure)
    return after


def _awaits_the_rest(program: CompiledProgram, stale: list[Vocabulary]) -> bool:
    """Whether other facts or constants share these symbols, and so may be replaced next."""
    layout = program.layout
    shared = [axis for axis, x in layout.vocabularies.items() if any(x is y for y in stale)]
    owners = {axis.rpartition("#")[0] for axis in shared}
    return len({x for x in owners if x in layout.tensors or x.startswith("$fact(")}) > 1


def _require_same_weights(before: CompiledProgram, after: CompiledProgram, cure: str) -> None:
    for name, tensor in after.layout.tensors.items():
        if tensor.constant:
            continue
        if name not in before.layout.tensors:
            raise DataError(f"This needs the new weight {name}. {cure}", value=name)
        for axis in tensor.axes:
            old, new = (x.layout.vocabularies.get(axis) for x in (before, after))
            if old and new and old.symbols != new.symbols:
                symbol = _first_difference(old.symbols or [], new.symbols or [])
                raise DataError(
                    f"{name} has no row for the symbol {symbol!r}. {cure}", value=symbol
                )


def _first_difference(old: list[Term], new: list[Term]) -> Term:
    return next((x for n, x in enumerate(new) if old[n : n + 1] != [x]), None) or old[-1]
