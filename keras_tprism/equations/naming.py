"""Decides which tensor each name in a graph means: its own, a row of a table, or a whole table."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from keras_tprism.equations.form import Declarations, Layout, Tensor, View
from keras_tprism.logic import terms
from keras_tprism.logic.graph import Atom, Graph, Name, Rule
from keras_tprism.logic.terms import Slot, Struct, Term, Var


@dataclass(frozen=True, slots=True)
class Reference:
    """What a name is, apart from its ground keys. Names that share one can run together."""

    kind: str
    source: str | int | None = None
    keys: tuple[Slot | None, ...] = ()
    shape: tuple[int, ...] | None = None
    view: View = "values"


# What can be asked of the positions of a dense input, and the number of indices of the answer.
_POSITIONS: dict[View, int] = {"mask": 1, "first": 1, "last": 1, "empty": 0}


@dataclass(frozen=True)
class _Use:
    rule: Rule
    atom: Atom
    names: list[int]


class Naming:
    """Attributes: `tensors` by name, and `references` and `keys` for the graph's names."""

    def __init__(
        self, graph: Graph, declarations: Declarations, fixed: Layout, dense: Collection[int]
    ) -> None:
        self._names, self._declarations, self._dense = graph.names, declarations, dense
        self.tensors = dict(fixed.tensors)
        self.references = [Reference("scalar")] * len(graph.names)
        self.keys: list[tuple[Term, ...]] = [(name.term,) for name in graph.names]
        uses = [use for use in self._uses(graph) if use.names]
        self._own = {t.pattern: t for t in self.tensors.values() if not t.keys}
        self._nested = [t.pattern for t in self.tensors.values() if t.keys]
        self._nested += [
            _pattern(term)
            for term in (self._names[n].term for use in uses for n in use.names)
            if isinstance(term, Struct) and not _is_flat(term)
        ]
        self._nested = [p for p in dict.fromkeys(self._nested) if not _all_variables(p)]
        families: defaultdict[Struct | _Single, list[_Use]] = defaultdict(list)
        for use in uses:
            members = defaultdict(list)
            for n in use.names:
                members[self._family(self._names[n].term)].append(n)
            for family, names in members.items():
                families[family].append(replace(use, names=names))
        self._families = families
        for family in sorted(families, key=lambda family: not isinstance(family, Struct)):
            self._resolve(family, families[family])

    def _uses(self, graph: Graph) -> list[_Use]:
        """Settles the names that need no tensor, and returns where the others stand."""
        uses = []
        for rule, instances in zip(graph.rules, graph.by_rule, strict=True):
            for atom, offset in zip(rule.atoms, rule.offsets, strict=False):
                if atom.kind in ("tensor", "msw", "fact", "test", "call"):
                    names = np.unique(graph.column(instances, offset)).tolist()
                    left = [n for n in names if not self._special(n, rule, atom)]
                    uses.append(_Use(rule, atom, left))
        return uses

    def _special(self, n: int, rule: Rule, atom: Atom) -> bool:
        name = self._names[n]
        term = name.term
        if not isinstance(term, Struct) or atom.kind == "msw":
            return False
        if atom.kind != "tensor":
            self._refer(n, "fact", term.name, term.args)
        elif found := self._view(term):
            slot, view = found
            count = len(atom.indices or ())
            if count != _POSITIONS.get(view, max(count, 1)):
                example = {"ids": "[t,i]", "empty": "[]"}.get(view, "[t]")
                raise rule.clause.error(f"{atom.text} takes indices such as {example}.")
            self.references[n] = Reference("input", slot, (), name.shape, view)
        elif (term.name, len(term.args)) == ("onehot", 1):
            if len(atom.indices or ()) != 1:
                raise rule.clause.error("onehot(K) takes one index, as in tensor(onehot(K),[i]).")
            self._refer(n, "onehot", None, term.args)
        elif (term.name, term.args[:-1]) in (("in", ()), ("get", ("in",))):
            if not (isinstance(term.args[-1], Slot) and term.args[-1].number >= 0):
                raise rule.clause.error(
                    f"{terms.show(term)} must name a dense input: pass a variable of the goal to "
                    "in/1 unchanged, and leave that variable unbound in query."
                )
            self._refer(n, "input", term.args[-1].number, ())
        else:
            return False
        return True

    def _view(self, term: Struct) -> tuple[int, View] | None:
        match term:
            case Struct("onehot", (Struct("in", (Slot(slot),)),)) if slot in self._dense:
                return slot, "ids"
            case Struct(name, (Slot(slot),)) if slot in self._dense:
                return next(((slot, view) for view in _POSITIONS if view == name), None)
        return None

    def _refer(self, n: int, kind: str, source: str | int | None, keys: tuple[Term, ...]) -> None:
        slots = tuple([key if isinstance(key, Slot) else None for key in keys])
        self.references[n] = Reference(kind, source, slots, self._names[n].shape)
        self.keys[n] = keys

    def _family(self, term: Term) -> Struct | _Single:
        if not isinstance(term, Struct) or term in self._own:
            return _Single(term)
        if self._declarations.constants and terms.show(term) in self._declarations.constants:
            return _Single(term)
        for pattern in self._nested:
            if isinstance(pattern, Struct) and terms.match(pattern, term, {}):
                return pattern
        return Struct(term.name, _VARIABLES[: len(term.args)])

    def _resolve(self, family: Struct | _Single, uses: list[_Use]) -> None:
        table = next((t for t in self.tensors.values() if t.keys and t.pattern == family), None)
        if table is None and isinstance(family, Struct) and self._is_table(family, uses):
            table = self._new_table(family, uses)
        for use in uses:
            for n in use.names:
                name = self._names[n]
                tensor = table or self._single(name, use)
                keys = () if table is None else _keys(table.pattern, name.term)
                self._check(tensor, name, use, whole=table is None)
                self._refer(n, "tensor", tensor.name, (keys,) if keys and tensor.joint else keys)

    def _is_table(self, family: Struct, uses: list[_Use]) -> bool:
        if self._needs_axes(family, uses):
            return True
        if all(use.atom.literal for use in uses):
            return False
        # Keys share a table if nothing suggests that their shapes differ.
        groups: list[tuple[set, set]] = []
        for use in uses:
            by_index = tuple(self._declarations.ranges.get(i, i) for i in use.atom.indices or ())
            for name in (self._names[n] for n in use.names):
                form = (name.shape or by_index, name.constraint, name.outcomes)
                met = [group for group in groups if form in group[0] or name.term in group[1]]
                if not met:
                    groups.append(({form}, {name.term}))
                    continue
                met[0][0].add(form)
                met[0][1].add(name.term)
                for other in met[1:]:
                    groups.remove(other)
                    met[0][0].update(other[0])
                    met[0][1].update(other[1])
        return len(groups) == 1

    def _needs_axes(self, family: Struct, uses: list[_Use]) -> bool:
        """Whether each key must have an axis of its own."""
        declarations = self._declarations
        return (
            _Single(family.name) in self._families
            or family.name in declarations.constants
            or family.name in declarations.declared
            or any(_has_slot(self._names[n].term) for use in uses for n in use.names)
        )

    def _new_table(self, family: Struct, uses: list[_Use]) -> Tensor:
        alone = sum(getattr(f, "name", None) == family.name for f in self._families) == 1
        anonymous = terms.substitute(family, dict.fromkeys(_VARIABLES, Var("_")))
        plain = alone and family.name not in self.tensors
        name = family.name if plain else terms.show(anonymous)
        keys = sum(isinstance(part, Var) for part in terms.subterms(family))
        joint = keys > 1 and not self._needs_axes(family, uses)
        first = self._names[uses[0].names[0]]
        return self._add(name, family, 1 if joint else keys, first, uses[0], joint)

    def _single(self, name: Name, use: _Use) -> Tensor:
        text = name.term if isinstance(name.term, str) else terms.show(name.term)
        return self.tensors.get(text) or self._add(text, name.term, 0, name, use, False)

    def _add(
        self, text: str, pattern: Term, keys: int, name: Name, use: _Use, joint: bool
    ) -> Tensor:
        constraints = self._declarations.constraints
        given = constraints.get(text, constraints.get(getattr(pattern, "name", text)))
        self.tensors[text] = Tensor(
            text,
            pattern,
            keys,
            1 if use.atom.kind == "msw" else len(use.atom.indices or ()),
            joint,
            text in self._declarations.constants,
            given or name.constraint,
            name.outcomes,
        )
        if not keys:
            self._own[pattern] = self.tensors[text]
        return self.tensors[text]

    def _check(self, tensor: Tensor, name: Name, use: _Use, whole: bool) -> None:
        if name.outcomes and tensor.outcomes and name.outcomes != tensor.outcomes:
            raise use.rule.clause.error(
                f"the switch {terms.show(name.term)} has the outcomes {terms.show(name.outcomes)} "
                f"here, but its weight {tensor.name} is for {terms.show(tensor.outcomes)}. Keep "
                "them in one order, as setof/3 does, or give each switch its own name."
            )
        if name.outcomes != tensor.outcomes:
            raise use.rule.clause.error(
                f"{tensor.name} is used both as a switch and as a tensor. Give each its own name."
            )
        if name.constraint not in (None, tensor.constraint) and not self._declarations.constraints:
            raise use.rule.clause.error(
                f"the rows of the table {tensor.name} must all have the same constraint."
            )
        wanted = tensor.rank + (tensor.keys if whole else 0)
        if use.atom.kind != "msw" and len(use.atom.indices or ()) != wanted:
            what = f"the whole table {tensor.name}" if whole and tensor.keys else tensor.name
            raise use.rule.clause.error(
                f"shape mismatch: {use.atom.text} has {len(use.atom.indices or ())} indices here, "
                f"but {what} has {wanted}. Use the same number everywhere, or another name."
            )


@dataclass(frozen=True)
class _Single:
    """The family of a name without keys."""

    term: Term


_VARIABLES = tuple(Var(f"K{n}") for n in range(256))


def _has_slot(term: Term) -> bool:
    return any(isinstance(part, Slot) for part in terms.subterms(term))


def _is_flat(term: Struct) -> bool:
    return not any(isinstance(arg, Struct | tuple) and _has_slot(arg) for arg in term.args)


def _keys(pattern: Term, name: Term) -> tuple[Term, ...]:
    if _all_variables(pattern):
        return terms.parts(name)
    found: dict[str, Term] = {}
    terms.match(pattern, name, found)
    return tuple(found.values())


def _all_variables(pattern: Term) -> bool:
    return isinstance(pattern, Struct) and pattern.args == _VARIABLES[: len(pattern.args)]


def _pattern(term: Struct) -> Term:
    """The name with a variable for each key. What encloses a placeholder is part of the name."""
    numbers = count()

    def general(part: Term) -> Term:
        if isinstance(part, Struct) and _has_slot(part):
            return Struct(part.name, tuple(map(general, part.args)))
        if isinstance(part, tuple) and _has_slot(part):
            return tuple(map(general, part))
        return _VARIABLES[next(numbers)]

    return general(term)
