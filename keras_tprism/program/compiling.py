"""From a program's text to its compiled form. Facts are joined in the step wherever they can be."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from keras_tprism.equations.derive import Known, derive_in_order
from keras_tprism.equations.form import Declarations, Equations, fact_axis
from keras_tprism.equations.join_order import obstacle
from keras_tprism.errors import DataError, ProgramError, TPrismError
from keras_tprism.program.compiled import CompiledProgram
from keras_tprism.program.facts import with_inverses
from keras_tprism.program.roles import variables_of
from keras_tprism.prolog import SearchResult, Source

_MOST_SPARE_ENTRIES = 2**26


class _Obstacle(ProgramError):
    """What a program may well do, but not if its facts are to be joined."""


@contextmanager
def _as_obstacle() -> Iterator[None]:
    try:
        yield
    except ProgramError as error:
        raise _Obstacle(str(error)) from error


def compile_program(
    source: Source, asked: str | None, declarations: Declarations
) -> CompiledProgram:
    """Checks the program, and searches it if that needs no data."""
    fallback: TPrismError | None = None
    if source.facts:
        try:
            with _as_obstacle():
                answer = source.search(asked, joins=True)
            if answer.graph.joins:
                program = _joined(source, asked, declarations, answer)
                _warn_of_spelling(answer)
                _warn_of_order(program)
                return program
        except ProgramError as error:
            fallback = error
        except DataError as error:
            if declarations.hide is not None:
                raise
            fallback = error
            warnings.warn(
                f"The facts are searched by Prolog, and not joined: {error}", stacklevel=3
            )
    answer = source.search(asked)
    if len(answer.roots) and answer.roots[0] < 0:
        raise ProgramError(f"the goal {answer.goal.text} has no proof.", source.name)
    program = _derived(source, asked, declarations, answer, fallback)
    _warn_of_spelling(answer)
    _warn_of_order(program)
    return program


def _joined(
    source: Source, asked: str | None, declarations: Declarations, answer: SearchResult
) -> CompiledProgram:
    """An error says what stands in the way of the joins."""
    program = _derived(source, asked, declarations, answer)
    if declarations.inverse and (names := _invertible(program)):
        facts = {**source.facts, **{name: with_inverses(source.facts[name]) for name in names}}
        source = replace(source, facts=facts)
        declarations = replace(declarations, facts=facts, inverted=(*declarations.inverted, *names))
        answer = source.search(asked, joins=True) if answer.read_facts else answer
        program = _derived(source, asked, declarations, answer)
    with _as_obstacle():
        if problem := obstacle(program.equations):
            raise problem
        if declarations.hide is None:
            _require_filled_tables(program.equations)
    return program


def _derived(
    source: Source,
    asked: str | None,
    declarations: Declarations,
    answer: SearchResult,
    fallback: TPrismError | None = None,
) -> CompiledProgram:
    for index in declarations.ranges:
        if not source.mentions(index):
            raise ProgramError(
                f"index_ranges= names {index!r}, which is not an index of the program. Those "
                f"with a range are: {', '.join(answer.ranges) or 'none'}.",
                source.name,
            )
    widest = {x: size for x, size in answer.widest.items() if x not in declarations.ranges}
    declarations = replace(declarations, ranges={**answer.ranges, **declarations.ranges})
    _check_goal(answer, declarations, fallback)
    declarations, equations = derive_in_order(
        answer.goal, answer.graph, answer.roots, declarations, Known()
    )
    reads_facts = answer.read_facts or bool(answer.goal.slots("structural"))
    program = CompiledProgram(source, asked, declarations, equations, answer.outline)
    reason = str(fallback) if fallback else None
    return replace(program, fallback=reason, reads_facts=reads_facts, widest=widest)


def _invertible(program: CompiledProgram) -> tuple[str, ...]:
    """The facts that link two of the goal's entities by a relation, as its own rows do."""
    vocabularies, declarations = program.layout.vocabularies, program.declarations
    entities, relations = (program.vocabulary(slot)[0] for slot in program.goal.columns[:2])
    wide = [name for name, ids in program.equations.facts.items() if ids.shape[1] >= 3]

    def is_like_the_goal(name: str) -> bool:
        first, middle, last = (vocabularies[fact_axis(name, column)] for column in range(3))
        values = declarations.facts[name].values
        linked = first is last or middle is relations or not set(values[0]).isdisjoint(values[2])
        theirs = entities in (first, last) or (entities.ids(values[0]) >= 0).any()
        return bool(linked and middle is not entities and (theirs or not wide[1:]))

    return tuple(x for x in wide if x not in declarations.inverted and is_like_the_goal(x))


def _require_filled_tables(equations: Equations) -> None:
    """A weight for each edge would get a row for each pair of nodes. The search knows the edges."""
    layout = equations.layout
    for product in (product for kind in equations.kinds for product in kind.products):
        facts = [set(factor.keys) for factor in product.factors if factor.kind == "fact"]
        for factor in (x for x in product.factors if x.kind == "tensor"):
            tensor, keys = layout.tensors[factor.name], set(factor.keys) - {None}
            entries = math.prod(layout.sizes.get(axis, 1) for axis in tensor.axes)
            large = entries > _MOST_SPARE_ENTRIES and not tensor.constant
            if large and len(keys) > 1 and any(keys <= fact for fact in facts):
                raise product.rule.clause.error(
                    f"{tensor.name} would need a row for every combination of its keys."
                )


def _warn_of_spelling(answer: SearchResult) -> None:
    goal = answer.goal
    labels = goal.slots("label")  # The last picks from the goal's free index, if that has one.
    unused = [
        f"The program never uses {goal.variables[slot]} of {goal.text}, so that column has no "
        "effect. Is the variable misspelt in a clause?"
        for slot in set(labels[:-1] if goal.sketch else labels) & set(goal.columns[:-1])
        if goal.variables[slot] != f"Arg{slot + 1}"  # The program left that one unnamed.
    ]
    for doubt in answer.slips or unused:
        warnings.warn(doubt, stacklevel=4)


def _warn_of_order(program: CompiledProgram) -> None:
    if program.declarations.inverse and not program.triple.invertible:
        names = variables_of(program.goal)
        warnings.warn(
            f"inverse=True swaps {names[0]} with {names[2]}, and inverts {names[1]}. Write the "
            f"arguments of {program.goal.text} in the order subject, relation, object.",
            stacklevel=4,
        )


def _check_goal(
    answer: SearchResult, declarations: Declarations, fallback: TPrismError | None
) -> None:
    goal, hide = answer.goal, declarations.hide
    invertible = len(goal.columns) >= 3 and goal.slots("lookup")[:3] == goal.columns[:3]
    if fallback and (hide is not None or (declarations.inverse and not invertible)):
        if not isinstance(fallback, _Obstacle):
            raise fallback
        need = "A row can be hidden from itself" if hide else "Relations can have inverses"
        raise ProgramError(f"{fallback}\n{need} only if the facts are joined, which this prevents.")
    if hide is not None and not answer.graph.joins:
        raise ProgramError(
            f"hide={hide!r} needs facts that are joined in the step, but no proof of {goal.text} "
            "reads any. Check that its recursive clauses can succeed: a counter needs `is`."
        )
    if declarations.inverse and not invertible:
        raise ProgramError(
            "inverse=True needs a goal whose first three columns are lookups: subject, relation "
            f"and object. Received: {goal.text}, whose arguments are {', '.join(goal.roles)}."
        )
    if hide is not None and declarations.facts[hide].arity != len(goal.columns):
        raise ProgramError(f"hide={hide!r} needs facts with the goal's columns: {goal.text}.")
