"""Turns the child's reply into a goal and its explanation graph."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from keras_tprism.errors import ProgramError, UnknownPredicate
from keras_tprism.logic import terms
from keras_tprism.logic.graph import AGGREGATES, Atom, Clause, Goal, Graph, Ints, Name, Rule
from keras_tprism.logic.terms import Struct, Term, Var

Replied: TypeAlias = Any  # A term whose form only the Prolog side guarantees.

_FLAT_LIST = re.compile(r"value\(\[([-\w.,]+)\]\)\.")


@dataclass(frozen=True)
class SearchResult:
    """The result of a search. `roots` has a node for each row, or -1 where there is no proof."""

    goal: Goal
    ranges: dict[str, int]
    widest: dict[str, int]  # Of the indices that training may widen.
    graph: Graph
    roots: Ints
    outline: tuple[Replied, ...]  # The clauses as written, where there was nothing to search.
    read_facts: bool  # Whether Prolog was given the facts, so that the graph may depend on them.
    values: dict[str, list[Term]]  # In a search for answers: by variable, its cell at each root.
    slips: tuple[str, ...]  # A warning for each likely slip of the pen.


@dataclass(frozen=True)
class Draws:
    """The result of running a program forward."""

    values: dict[str, list[Term]]  # By variable, its cell in each draw.
    unseen: list[str]  # The switches that were met, and not given probabilities.


class Reply:
    """The terms that the child wrote, by name."""

    def __init__(self, lines: list[str]) -> None:
        self._terms: defaultdict[str, list[tuple[Replied, ...]]] = defaultdict(list)
        if lines[-1].startswith("error("):
            lines = lines[-2:]
        self._values = [line for line in lines if line.startswith("value(")]
        for line in lines:
            if not line.startswith("value(") and isinstance(term := _parse(line), Struct):
                switch = term.name == "switch"
                self._terms["name" if switch else term.name].append(term.args)

    def __getitem__(self, name: str) -> list[tuple[Replied, ...]]:
        return self._terms[name]

    def error(self, main_file: str, note: str = "") -> ProgramError:
        ((message, place),) = self["error"]
        if not self["undefined"]:
            return ProgramError(message + note, *_place(place, main_file))
        errors = []
        for name, arity, near, message, place in (x.args for x in self["undefined"][0][0]):
            errors.append(error := UnknownPredicate(message, *_place(place, main_file)))
            error.name, error.arity, error.near = name, arity, near or None
        for error in errors:
            error.undefined = tuple(errors)
        return errors[0]

    def answer(self, numbers: Ints, read_facts: bool) -> SearchResult:
        clauses = {
            order: Clause(order, f"{terms.show(name)}/{arity}", head, *place.args)
            for order, name, arity, head, place in self["clause"]
        }
        sites = {site[0]: site[1:] for site in self["site"]}
        ends = np.flatnonzero(numbers < 0)
        starts = np.append(0, ends + 1)[:-1]
        is_operand = np.ones(len(numbers), bool)
        is_operand[np.concatenate([starts, starts + 1, ends])] = False
        graph = Graph(
            tuple(_rule(clauses[order], passed, sites) for order, passed in self["rule"]),
            tuple(map(_name, self["name"])),
            numbers[starts],
            numbers[starts + 1],
            numbers[is_operand],
            tuple(label for (label,) in self["label"]),
            tuple(body for (body,) in self["body"]),
        )
        graph, roots = graph.below(np.array(self["roots"][0][0], np.int64))
        ranges = {terms.show(index): size for index, size, _ in self["range"]}
        widest = {terms.show(index): most for index, size, most in self["range"] if most > size}
        outline, values = tuple(self["outline"]), self._columns(len(roots))
        slips = tuple(str(ProgramError(text, *place.args)) for text, place in self["slip"])
        return SearchResult(
            self._goal(), ranges, widest, graph, roots, outline, read_facts, values, slips
        )

    def draws(self, count: int) -> Draws:
        return Draws(self._columns(count), [terms.show(switch) for (switch,) in self["unseen"]])

    def _columns(self, count: int) -> dict[str, list[Term]]:
        """The last `count` values of each variable that is shown."""
        names, leaf = [name for (name,) in self["shown"]], cache(terms.parse)

        @cache
        def cell(line: str) -> Term:
            if flat := _FLAT_LIST.fullmatch(line):  # Many times as fast as the parser.
                return tuple(map(leaf, flat[1].split(",")))
            return terms.as_cell(_parse(line).args[0])

        cells = list(map(cell, self._values[len(self._values) - count * len(names) :]))
        return {name: cells[n :: len(names)] for n, name in enumerate(names)}

    def _goal(self) -> Goal:
        sketches = [tuple(map(terms.show, indices)) for (indices,) in self["sketch"]]
        return Goal(
            terms.show(_with_variables(self["goal"][0][0])),
            tuple(name for name, _ in self["variable"]),
            tuple(role for _, role in self["variable"]),
            sketches[0] if sketches else None,
        )


def _parse(line: str) -> Replied:
    try:
        return terms.parse(line)
    except terms.TooDeep as error:
        shown = line.partition("(")[2][:60]
        raise ProgramError(f"cannot use the term {shown}...: {error}.") from None
    except ValueError as error:
        raise ProgramError(
            "a tensor's name or an answer must be made of atoms, integers, floats and compound "
            f"terms. Received: {line[:200]}"
        ) from error


def _arguments(term: Replied) -> tuple[Replied, ...]:
    return term.args if isinstance(term, Struct) else ()


def _place(place: Replied, main_file: str) -> tuple[str, int | None, str | None]:
    file, line, text = _arguments(place) or (main_file, None, None)
    return file, line or None, text


def _with_variables(term: Replied) -> Replied:
    if isinstance(term, Struct):
        is_variable = term.name == "$VAR"
        return (
            Var(str(term.args[0])) if is_variable else Struct(term.name, _with_variables(term.args))
        )
    if isinstance(term, Var):
        return Var("_")
    return tuple(map(_with_variables, term)) if isinstance(term, tuple) else term


def _name(args: tuple[Replied, ...]) -> Name:
    if len(args) == 1:
        return Name(args[0])
    if len(args) == 2:
        return Name(args[0], (len(args[1]),), "switch", args[1])
    term, shape, constraint = args
    if not (isinstance(shape, tuple) and all(isinstance(n, int) and n > 0 for n in shape)):
        raise ProgramError(
            f"the tensor_atom of {terms.show(term)} must give a list of positive integers. "
            f"Received: {terms.show(shape)}"
        )
    return Name(term, shape, None if constraint == "none" else constraint)


def _rule(clause: Clause, passed: tuple[Replied, ...], sites: dict[int, tuple]) -> Rule:
    atoms, operators, guards = [], [], []
    once: dict[str, tuple[Replied, int]] = {}
    for entry in passed:
        site, detail = entry.args
        kind, text, literal, variable = sites[site]
        if variable:  # Each value of an operator or of indices makes a rule of its own.
            guards.append(f"{variable}={terms.show(detail)}")
        if kind == "guard":
            guards.append(text)
        elif kind == "operator":
            operators.append(detail)
        elif kind in ("free", "aggregate"):
            if kind in once:
                raise clause.error(f"{kind}/1 stands twice in one body. Keep one.")
            once[kind] = detail, site
        elif kind == "subgoal":
            atoms.append(_subgoal(clause, Atom(kind, text, None, literal == "true"), site, detail))
        else:
            atoms.append(Atom(kind, text, _indices(clause, detail), literal == "true"))
    free = _indices(clause, once["free"][0]) if "free" in once else None
    aggregate, site = once.get("aggregate", ("sum", 0))
    if aggregate not in AGGREGATES:
        raise clause.error(
            f"aggregate/1 takes one of {', '.join(AGGREGATES)}. Received: {terms.show(aggregate)}"
        )
    site = 0 if aggregate == "sum" else site
    return Rule(clause, tuple(atoms), tuple(operators), free, tuple(guards), aggregate, site)


def _indices(clause: Clause, term: Term) -> tuple[str, ...]:
    if not isinstance(term, tuple):
        raise clause.error(f"indices must be a list, as in [i,j]. Received: {terms.show(term)}")
    return tuple(map(terms.show, term))


def _subgoal(clause: Clause, atom: Atom, site: int, use: Replied) -> Atom:
    if use == "own":
        return atom
    if not isinstance(use, Struct):
        return replace(atom, use=use)
    if use.name == "as":
        return replace(atom, indices=_indices(clause, use.args[0]))
    if use.name == "attention":
        return replace(_subgoal(clause, atom, site, use.args[0]), use="attention", site=site)
    count, *rival = _arguments(use)
    pair = _arguments(count) if isinstance(count, Struct) and count.name == "-" else (count, count)
    if len(pair) != 2 or not all(isinstance(k, int) and k > 0 for k in pair):
        raise clause.error(
            "the K of top(K, X, Goal) must be a positive integer, or two as in 150-1000. "
            f"Received: {terms.show(count)}"
        )
    return replace(atom, use="top", keep=pair, rival=rival[0] if rival else None)
