"""A random program over a graph, both as the interpreter and as a layer runs it."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from graph_programs import TABLES, GraphWriter
from naive_interpreter import Interpreter, Meaningless
from program_syntax import (
    SIZE,
    SYMBOLS,
    Call,
    Clause,
    Fact,
    Plain,
    Program,
    Tensor,
    alternatives,
    compound,
    show,
    sizes,
)
from random_cases import Case, drawn

import keras_tprism as tp


def turned(row):
    """The inverse of a fact."""
    subject, relation, target, *rest = row
    relation = relation[len("inverse(") : -1] if "(" in relation else f"inverse({relation})"
    return (target, relation, subject, *rest)


def frames(facts):
    return {
        name: pd.DataFrame(rows, columns=range(len(TABLES[name][0])))
        for name, rows in facts.items()
    }


class GraphCase(Case):
    """Its values depend on every argument, and every clause has an instance.

    Args:
        hide, inverse: Whether the layer has `hide="fact"`, and `inverse=True`.
        constants: The share of the tables of entities that are DataFrames in `tensors=`.
        style: See `GraphWriter`.
    """

    def __init__(self, family, random, hide=False, inverse=False, constants=0.25, **style):
        self.random, self.semiring, self.program = random, "real", Program()
        self.hide, self.inverse, self._interpreters = hide, inverse, {}
        self.numbers = np.random.default_rng(random.getrandbits(32))
        family(GraphWriter(random, self.program, relation="q" if inverse else "r", **style))
        for name, symbols in self.program.domains.items():  # A row never names an inverse.
            self.program.domains[name] = [x for x in symbols if "inverse(" not in str(x)]
        self.every = list(itertools.product(*self.program.domains.values()))
        self.interpreter = Interpreter(self.program, self.goals(self.every), self.facts(), 4000)
        self.proved = [row for row in self.every if ("ask", row) in self.interpreter.instances]
        if len(self.proved) < 3:
            raise Meaningless("too few goals have a proof")
        self._prune()
        self.atoms = list(dict.fromkeys(atom for atom, _ in self.interpreter.atoms()))
        self.shape = sizes(self.program.signatures["ask"])
        self._draw_weights(constants)
        self._declare()
        self.rows = random.choices(self.proved, k=4) + random.choices(self.every, k=3)
        if hide:
            self.rows[1:5] = random.sample(self.program.facts["fact"], 4)
        domains = self.program.domains.values()
        values = self.expected(self.every).reshape(*map(len, domains), -1)
        if any(np.ptp(values, axis).max() < 1e-3 for axis in range(len(domains))):
            raise Meaningless("an argument would show nothing")
        moved = {x: w * (1 if x in self.constants else 1.01) for x, w in self.weights.items()}
        if np.allclose(self.in_training(self.rows), self.in_training(self.rows, moved)):
            raise Meaningless("the weights would show nothing")

    def _prune(self):
        """Drops what no goal uses, since only a search would leave out its weights."""
        program = self.program
        used = {body for found in self.interpreter.instances.values() for body, _ in found}
        program.clauses = [x for x in program.clauses if used.issuperset(alternatives(x.body))]
        if not used.issubset(x for clause in program.clauses for x in alternatives(clause.body)):
            raise Meaningless("half of a disjunction is never used")
        for name in reversed([view.predicate for view in program.views]):
            if not self._mentions(name):
                program.views = [view for view in program.views if view.predicate != name]
        program.facts = {name: rows for name, rows in program.facts.items() if self._mentions(name)}
        if not program.facts or ((self.hide or self.inverse) and "fact" not in program.facts):
            raise Meaningless("the facts are never used")

    def _mentions(self, name):
        bodies = [clause.body for clause in self.program.clauses + self.program.views]
        return any(f"{name}(" in str(atom) for body in bodies for atom in body)

    def _draw_weights(self, constants):
        super()._draw_weights(signed=True, constants=0)
        tensors = [atom for atom in self.atoms if isinstance(atom, Tensor)]
        for name, array in self.weights.items():
            keyed = all(x.sorts == "e" and x.keys for x in tensors if x.name == name)
            if keyed and array.ndim <= 2 and self.random.random() < constants:
                kind = pd.Series if array.ndim == 1 else pd.DataFrame
                self.constants[name] = kind(array, list(SYMBOLS["e"]))
        self._dense = self.numbers.normal(size=(2, 2))

    def _declare(self):
        used = sorted({index for atom in self.atoms for index in getattr(atom, "indices", ())})
        self.ranges = {index: SIZE[index] for index in used}
        self.vocabularies = {index: list(SYMBOLS["e"]) for index in used if SIZE[index] == 5}
        self.source, self.goal = str(self.program), self.program.goal

    def force_search(self):
        """Puts a goal on top that inspects every argument, and means the same."""
        variables = tuple(self.program.domains)
        tests = [Plain(f"atom({name})", None) for name in variables if name in "SROT"]
        self.source += f"\n{Clause('inspected', variables, (*tests, Call('ask', variables)))}"
        self.goal = compound("inspected", variables)

    def list_facts(self):
        """Writes member/2 of a list in the place of each fact, which means the same."""
        for name, rows in self.program.facts.items():
            for fact in self._facts_named(name):
                listed = f"member({show(fact.arguments)},{show(tuple(rows))})"
                self.source = self.source.replace(str(fact), listed)

    def _facts_named(self, name):
        clauses = self.program.clauses + self.program.views
        atoms = [atom for x in clauses for body in alternatives(x.body) for atom in body]
        facts = [x for atom in atoms for x in getattr(atom, "facts", [atom]) if isinstance(x, Fact)]
        return [fact for fact in facts if fact.name == name]

    def facts(self, without=None):
        """What the program sees, when it must not see the fact `without`."""
        facts = dict(self.program.facts)
        for name in ("fact", "event") if self.inverse else ():
            if name in facts:
                facts[name] = facts[name] + list(map(turned, facts[name]))
        if without:
            hidden = [without, turned(without)] if self.inverse else [without]
            facts["fact"] = [row for row in facts["fact"] if row not in hidden]
        return facts

    def goals(self, rows):
        return [("ask", row) for row in rows]

    def frame(self, rows):
        return super().frame(rows).drop(columns="D", errors="ignore")

    def inputs(self, ids, rows):
        return [ids, self._dense[[row[-1] for row in rows]]] if "D" in self.program.domains else ids

    def unadapted(self, facts, **options):
        return tp.TPrismLayer(
            source=self.source,
            goal=self.goal,
            index_ranges=self.ranges,
            vocabularies=self.vocabularies,
            tensors=self.constants,
            facts=frames({name: rows for name, rows in facts.items() if f"{name}(" in self.source}),
            hide="fact" if self.hide else None,
            inverse=self.inverse,
            dtype="float64",
            **options,
        )

    def layer(self, **options):
        layer = self.unadapted(self.program.facts, **options)
        self.assign(layer.adapt(self.frame(self.every), unproved="zero"), self.weights)
        return layer

    def values(self, rows, weights=None, training=False, without=None):
        """The values of the rows' goals, and of all true goals below them."""
        key = (tuple(rows), without)
        if key not in self._interpreters:
            self._interpreters[key] = Interpreter(
                self.program, self.goals(rows), self.facts(without)
            )
        weights = {**(weights or self.weights), "in": self._dense}
        return self._interpreters[key].values(weights, training)

    def expected(self, rows, weights=None, training=False, without=None):
        values, zero = self.values(rows, weights, training, without), ((), np.zeros(self.shape))
        arrays = [values.get(goal, zero)[1] for goal in self.goals(rows)]
        return np.reshape(arrays, (len(rows), *(self.shape or (1,))))

    def in_training(self, rows, weights=None, own=None):
        if not self.hide:
            return self.expected(rows, weights, True)
        groups = itertools.groupby(zip(rows, own or rows, strict=True), lambda pair: pair[1])
        return np.concatenate(
            [self.expected([row for row, _ in pairs], weights, True, x) for x, pairs in groups]
        )

    def replace_facts(self, facts):
        """Keeps the program and the weights."""
        self.program.facts, self._interpreters = facts, {}
        self.interpreter = Interpreter(self.program, self.goals(self.every), self.facts())

    def depends_on(self, change):
        """Whether the rows have other values once `change` has mapped every atom."""
        clauses = [replace(x, body=tuple(map(change, x.body))) for x in self.program.clauses]
        other = Interpreter(
            replace(self.program, clauses=clauses), self.goals(self.rows), self.facts()
        )
        theirs = other.values({**self.weights, "in": self._dense})
        ours = self.values(self.rows)
        return any(
            (goal in ours) != (goal in theirs)
            or (goal in ours and not np.allclose(ours[goal][1], theirs[goal][1], atol=1e-3))
            for goal in self.goals(self.rows)
        )


drawn_graph = partial(drawn, kind=GraphCase)
