"""Equations as text and as LaTeX, with the program's own names and variables."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

from keras_tprism.equations.bodies import free_indices
from keras_tprism.equations.form import Kind, Product
from keras_tprism.logic import terms
from keras_tprism.program.compiled import CompiledProgram

Indexed = tuple[str, tuple[str, ...]]


@dataclass(frozen=True)
class _Term:
    """One term of the sum for a goal."""

    head: Indexed
    factors: tuple[Indexed, ...]
    summed: tuple[str, ...]
    operators: tuple[str, ...]
    guards: tuple[str, ...]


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
    sums: dict[Indexed, list[_Term]] = {}
    for term in dict.fromkeys(found):
        sums.setdefault(term.head, []).append(term)
    lines, rows = [], []
    for head, parts in sums.items():
        left = _plain(head)
        for n, term in enumerate(parts):
            lines.append((f"{' ' * len(left)} + " if n else f"{left} = ") + _plain_term(term))
            rows.append((r"&\quad + " if n else f"{_latex(head)} &= ") + _latex_term(term))
    text = EquationText("\n".join(lines))
    text.latex = "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"
    return text


def with_variables(text: str, variables: tuple[str, ...]) -> str:
    """A label from the search, with the goal's variables in place of their placeholders."""
    text = re.sub(r"'\$slot'\((\d+)\)", lambda found: variables[int(found[1])], text)
    return text.replace("'$goal'", "goal")


def _derived(compiled: CompiledProgram) -> Iterator[_Term]:
    pairs = [(kind, term) for kind in compiled.equations.kinds for term in kind.products]
    for kind, product in sorted(pairs, key=lambda pair: pair[1].rule.clause.order):
        yield _of_product(kind, product, compiled.goal.text)


def _of_product(kind: Kind, product: Product, goal: str) -> _Term:
    rule = product.rule
    indices = {factor.offset: factor.indices for factor in product.factors}
    factors = [
        (atom.text, () if atom.kind == "msw" else indices[offset])
        for atom, offset in zip(rule.atoms, rule.offsets, strict=False)
        if atom.kind != "fact"
    ]
    shown = dict.fromkeys(index for _, own in factors for index in own)
    head = f"q({goal})" if kind.predicate.startswith("'$goal'") else rule.clause.head
    return _Term(
        (head, tuple(product.result[position] for position in product.order)),
        tuple(factors),
        tuple(index for index in shown if index not in product.free),
        tuple(map(terms.show, rule.operators)),
        (*(atom.text for atom in rule.atoms if atom.kind == "fact"), *rule.guards),
    )


def _outlined(compiled: CompiledProgram) -> Iterator[_Term]:
    for head, written in compiled.outline:
        parts = [part.args for part in written]
        factors = tuple(
            (x, own) for kind, x, own in parts if kind not in ("guard", "operator", "free")
        )
        shown = [index for _, own in factors for index in own]
        free = next((own for kind, _, own in parts if kind == "free"), free_indices(shown))
        operators = tuple(text for kind, text, _ in parts if kind == "operator")
        reduced = sum(operator in ("l1_norm", "l2_norm") for operator in operators)
        summed = tuple(index for index in dict.fromkeys(shown) if index not in free)
        guards = tuple(text for kind, text, _ in parts if kind == "guard")
        yield _Term((head, free[: len(free) - reduced]), factors, summed, operators, guards)


def _plain(value: Indexed) -> str:
    return f"{value[0]}[{','.join(value[1])}]" if value[1] else value[0]


def _plain_term(term: _Term) -> str:
    text = " * ".join(map(_plain, term.factors)) or "1"
    if term.summed:
        text = f"sum[{','.join(term.summed)}] {text}"
    for operator in reversed(term.operators):
        text = f"{operator}({text})"
    return f"{text}   for {', '.join(term.guards)}" if term.guards else text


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
    text = r" \cdot ".join(map(_latex, term.factors)) or "1"
    if term.summed:
        text = rf"\sum{_subscript(term.summed)} {text}"
    for operator in reversed(term.operators):
        text = rf"{_symbol(operator)}\left({text}\right)"
    return rf"\sum_{{{_symbol(', '.join(term.guards))}}} {text}" if term.guards else text
