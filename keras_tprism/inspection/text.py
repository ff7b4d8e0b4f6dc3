"""Equations as text and as LaTeX, with the program's own names and variables."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from keras_tprism.equations.bodies import free_indices
from keras_tprism.equations.form import Equations, Factor, Kind, Product
from keras_tprism.inspection.variables import as_factor, in_conjunction, summed_variables
from keras_tprism.logic import terms
from keras_tprism.logic.graph import Atom, Graph
from keras_tprism.program.compiled import CompiledProgram
from keras_tprism.runtime.operators import REDUCING

Indexed = tuple[str, tuple[str, ...]]

_SAME_SIDES = re.compile(r"(\w+)=\1|true")


@dataclass(frozen=True)
class _Factor:
    value: Indexed
    binds: bool  # Whether it can give a variable several values.
    attended: bool = False


@dataclass(frozen=True)
class _Term:
    """One term of the sum for a goal."""

    clause: int  # Two clauses that read alike are two terms.
    head: Indexed
    factors: tuple[_Factor, ...]
    summed: tuple[str, ...]
    operators: tuple[str, ...]
    guards: tuple[str, ...]
    aggregate: str
    site: int | None  # Terms that share one are combined by a single aggregate or softmax.

    @property
    def variables(self) -> tuple[str, ...]:
        """Those in which the instances of one head differ."""
        binders = [factor.value[0] for factor in self.factors if factor.binds]
        return summed_variables(self.head[0], self.guards, binders)


class EquationText(str):
    """The equations as a string. `latex` has them as an `aligned` environment."""

    __slots__ = ("latex",)
    latex: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_latex_(self) -> str:
        return f"$${self.latex}$$"


def equation_text(compiled: CompiledProgram) -> EquationText:
    """A goal whose search waits for data is shown from its clauses as written."""
    found = list(
        _outlined(compiled)
        if compiled.outline and not compiled.equations.kinds
        else _derived(compiled)
    )
    sums: dict[Indexed, dict[_Term, _Term]] = {}
    for term in found:
        unordered = replace(term, guards=tuple(sorted(term.guards)))
        sums.setdefault(term.head, {}).setdefault(unordered, term)
    lines, rows = [], []
    for head, parts in sums.items():
        left, site = _plain(head), None
        for n, term in enumerate(parts.values()):
            goes_on = site is not None and term.site == site
            sign, mark = ("|", r"\mid") if goes_on else ("+", "+")
            lines.append((f"{' ' * len(left)} {sign} " if n else f"{left} = ") + _plain_term(term))
            rows.append((rf"&\quad {mark} " if n else f"{_latex(head)} &= ") + _latex_term(term))
            site = term.site
    text = EquationText("\n".join(lines))
    text.latex = "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"
    return text


def is_written(goal: str) -> bool:
    """False for the test that a join makes of a repeated variable."""
    return not _SAME_SIDES.fullmatch(goal)


def with_variables(text: str, variables: tuple[str, ...]) -> str:
    """A label from the search, with the goal's variables in place of their placeholders."""
    text = re.sub(r"'\$slot'\((\d+)\)", lambda found: variables[int(found[1])], text)
    return text.replace("'$goal'", "goal")


def ground_body(graph: Graph, instance: int, variables: tuple[str, ...]) -> tuple[str, ...]:
    """An instance's goals as the search spelled them. It reports a `top/3` twice."""
    rule, texts = graph.rules[graph.rule_ids[instance]], list(graph.bodies[instance])
    if any(atom.use == "rivals" for atom in rule.atoms):
        pairs = zip(texts, ["", *texts], strict=False)
        texts = [text for text, before in pairs if text != before or not text.startswith("top(")]
    return tuple(with_variables(text, variables) for text in texts if text != "!")


def _derived(compiled: CompiledProgram) -> Iterator[_Term]:
    kinds = _valued_kinds(compiled.equations)
    pairs = [(kind, term) for kind in kinds for term in kind.products]
    for kind, product in sorted(pairs, key=lambda pair: pair[1].rule.clause.order):
        yield _of_product(kind, product, compiled.goal.text)


def _valued_kinds(equations: Equations) -> list[Kind]:
    """Without those that only list rivals, and the plain predicates over facts."""
    helpers = {
        factor.source
        for kind in equations.kinds
        for product in kind.products
        for factor in product.factors
        if factor.use in ("rivals", "view", "absent")
    }
    return [kind for n, kind in enumerate(equations.kinds) if n not in helpers]


def _is_guard(atom: Atom) -> bool:
    return atom.kind in ("fact", "test") or atom.use in ("top", "view", "absent")


def _shown(kind: str, text: str) -> str:
    return as_factor(text) if kind == "scalar" else text


def _with_shifts(factor: Factor) -> tuple[str, ...]:
    return tuple(f"{i}{factor.shifted[i]:+}" if i in factor.shifted else i for i in factor.indices)


def _of_product(kind: Kind, product: Product, goal: str) -> _Term:
    rule = product.rule
    indices = {factor.offset: _with_shifts(factor) for factor in product.factors}
    factors = tuple(
        _Factor(
            (_shown(atom.kind, atom.text), () if atom.kind == "msw" else indices[offset]),
            atom.kind in ("msw", "subgoal"),
            atom.use == "attention",
        )
        for atom, offset in zip(rule.atoms, rule.offsets, strict=False)
        if not _is_guard(atom) and atom.kind != "call" and atom.use != "rivals"
    )
    shown = dict.fromkeys(i for x in product.factors for i in x.indices if not i.startswith("$"))
    head = f"q({goal})" if kind.predicate.startswith("'$goal'") else rule.clause.head
    attentions = [atom.site for atom in rule.atoms if atom.use == "attention"]
    guards = (*rule.guards, *(atom.text for atom in rule.atoms if _is_guard(atom)))
    return _Term(
        rule.clause.order,
        (head, product.head),
        factors,
        tuple(index for index in shown if index not in product.free),
        tuple(map(terms.show, rule.operators)),
        tuple(filter(is_written, guards)),
        rule.aggregate,
        rule.site if rule.aggregate != "sum" else min(attentions, default=None),
    )


def _outlined(compiled: CompiledProgram) -> Iterator[_Term]:
    for head, written in compiled.outline:
        parts = [part.args for part in written]
        factors = tuple(
            _Factor(
                (_shown(kind, text), own),
                kind in ("msw", "subgoal", "attention"),
                kind == "attention",
            )
            for kind, text, own in parts
            if kind not in ("guard", "operator", "free", "aggregate", "clause")
        )
        shown = [index for factor in factors for index in factor.value[1]]
        free = next((own for kind, _, own in parts if kind == "free"), free_indices(shown))
        operators = tuple(text for kind, text, _ in parts if kind == "operator")
        reduced = sum(operator in REDUCING for operator in operators)
        summed = tuple(index for index in dict.fromkeys(shown) if index not in free)
        guards = tuple(text for kind, text, _ in parts if kind == "guard")
        aggregate = next((text for kind, text, _ in parts if kind == "aggregate"), "sum")
        combines = aggregate != "sum" or any(factor.attended for factor in factors)
        clause = next(number for kind, number, _ in parts if kind == "clause")
        site = clause if combines else None
        left = head, free[: len(free) - reduced]
        yield _Term(clause, left, factors, summed, operators, guards, aggregate, site)


def _plain(value: Indexed) -> str:
    return f"{value[0]}[{','.join(value[1])}]" if value[1] else value[0]


def _plain_term(term: _Term) -> str:
    over = f"{{{','.join(term.variables)}}}"
    shown = [(_plain(factor.value), factor.attended) for factor in term.factors]
    text = " * ".join(f"softmax{over}({x})" if attended else x for x, attended in shown) or "1"
    if term.summed:
        text = f"sum[{','.join(term.summed)}] {text}"
    for operator in reversed(term.operators):
        text = f"{operator}({text})"
    if term.variables or term.aggregate != "sum":
        text = f"{term.aggregate}{over} {text}"
    return f"{text}   for {in_conjunction(term.guards)}" if term.guards else text


def _symbol(text: str) -> str:
    spelled = {"\\": r"\backslash ", "^": r"\hat{}", "~": r"\sim ", " ": r"\ ", "|": r"\mid "}
    escaped = re.sub(r"[\\^~ |_%$&#{}]", lambda m: spelled.get(m[0], "\\" + m[0]), text)
    return rf"\mathrm{{{escaped}}}"


def _subscript(indices: tuple[str, ...]) -> str:
    names = (index if len(index) == 1 and index.isalnum() else _symbol(index) for index in indices)
    return f"_{{{','.join(names)}}}" if indices else ""


def _latex(value: Indexed) -> str:
    return _symbol(value[0]) + _subscript(value[1])


def _latex_term(term: _Term) -> str:
    softmax = rf"\operatorname*{{softmax}}{_subscript(term.variables)}"
    shown = [(_latex(factor.value), factor.attended) for factor in term.factors]
    factors = (rf"{softmax}\left({x}\right)" if attended else x for x, attended in shown)
    text = r" \cdot ".join(factors) or "1"
    if term.summed:
        text = rf"\sum{_subscript(term.summed)} {text}"
    for operator in reversed(term.operators):
        text = rf"{_symbol(operator)}\left({text}\right)"
    if term.variables or term.aggregate != "sum":
        sign = r"\sum" if term.aggregate == "sum" else rf"\operatorname*{{{term.aggregate}}}"
        text = f"{sign}{_subscript(term.variables)} {text}"
    guards = _symbol(in_conjunction(term.guards))
    return rf"{text} \quad \text{{for }} {guards}" if term.guards else text
