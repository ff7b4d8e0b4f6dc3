"""Families of acyclic programs over a random graph of facts. The goal is `ask`.

A predicate's modes have a letter for each argument: the sort of one that its callers bind, or "o"
for an entity that every clause binds, so that a caller may leave it open.
"""

import itertools
from dataclasses import dataclass, field, replace

from program_syntax import (
    SYMBOLS,
    Aggregate,
    AnyOf,
    Attention,
    Call,
    Clause,
    Compare,
    Dense,
    Either,
    Fact,
    Free,
    Operator,
    Plain,
    Scalar,
    Tensor,
    Top,
)
from random_clauses import Writer

# The sorts of each table's columns, and its number of rows.
TABLES = {
    "mark": ("e", 3),
    "edge": ("ee", 8),
    "fact": ("ere", 11),
    "triple": ("eee", 7),
    "event": ("eree", 8),
}
_COUNTDOWN = Plain("N > 0, M is N-1", lambda b: [{"M": b["N"] - 1}] * (b["N"] > 0))


@dataclass
class GraphWriter(Writer):
    """Adds clauses that join facts and subgoals.

    Args:
        aggregates: The names that aggregate/1 may take.
        attention, top: How often a subgoal stands in these.
        relation: The sort of relations.
        carried: An argument that all predicates pass on: the dense input "D", the list "L", or
            the lookup "P", which meets no fact.
        nameless: Whether no tensor may depend on an entity.
    """

    switches: float = 0
    uniform: bool = True
    aggregates: tuple = ()
    attention: float = 0
    top: float = 0
    relation: str = "r"
    carried: str = ""
    nameless: bool = False
    modes: dict = field(default_factory=dict)
    tables: dict = field(default_factory=dict)
    numbers: itertools.count = field(default_factory=itertools.count)

    def index(self, size=None):
        return super().index(size or self.random.choice([2, 2, 2, 3, 3, 2 if self.nameless else 5]))

    def tensor(self, indices, scope, keys=None):
        if self.nameless:
            scope, keys = {name: sort for name, sort in scope.items() if sort != "e"}, None
        return super().tensor(indices, scope, keys)

    def graph(self, names):
        """Draws tables, each with a repeated row. Most have a self-loop and miss one entity."""
        random = self.random
        symbols = {
            "e": random.sample(SYMBOLS["e"], random.choice([4, 4, 5])),
            "r": [x for x in SYMBOLS[self.relation] if "(" not in x],
        }
        for name in names:
            sorts, count = TABLES[name]
            rows = [tuple(random.choice(symbols[sort]) for sort in sorts) for _ in range(count)]
            self.program.facts[name] = [*rows, rows[0]]
            self.tables[name] = sorts.replace("r", self.relation)

    def view(self, name):
        """A plain predicate, whose clauses may find an answer many times."""
        arity = self.random.randint(1, 2)
        for _ in range(self.random.randint(1, 2)):
            scope = {}
            body = [self._fact(scope) for _ in range(self.random.randint(1, 2))]
            body += self._comparison(scope) if self.chance(0.3) else []
            head = tuple(self.key("e", scope) for _ in range(arity))
            self.program.views.append(Clause(name, head, tuple(body)))
        self.tables[name] = "e" * arity

    def _new(self, sort, scope):
        name = f"{'X' if sort == 'e' else 'A'}{next(self.numbers)}"
        scope[name] = sort
        return name

    def _open(self, sort, scope, blanks=0.1):
        """An argument for a place that can bind it."""
        if self.chance(blanks):
            return f"_{next(self.numbers)}"
        if self.chance(0.65 if len(scope) < 4 else 0.2) or sort not in scope.values():
            return self._new(sort, scope)
        return self.key(sort, scope)

    def _fact(self, scope):
        name = self.random.choice(list(self.tables))
        sorts, before = self.tables[name], dict(scope)
        joint = self.random.choice([n for n, sort in enumerate(sorts) if sort == "e"])
        joins = "e" in scope.values() and self.chance(0.9)
        arguments = [
            self.key(sort, before) if joins and n == joint else self._open(sort, scope)
            for n, sort in enumerate(sorts)
        ]
        return Fact(name, tuple(arguments))

    def _both_ways(self, scope):
        """A disjunction over the two directions of an edge, as one goal or as two clauses."""
        ends = self.key("e", scope), self._new("e", scope)
        there, back = Fact("edge", ends), Fact("edge", ends[::-1])
        if self.chance(0.5):
            return AnyOf((there, back))
        return Either(
            (there, self.tensor((), scope)), (back, Scalar(0.5))[: self.random.randint(1, 2)]
        )

    def _comparison(self, scope):
        pairs = [(a, b) for a, b in itertools.permutations(scope, 2) if scope[a] == scope[b]]
        if not pairs:
            return []
        left, right = self.random.choice(pairs)
        if self.chance(0.15):
            return [Compare(self._new(scope[right], scope), "=", right)]
        return [Compare(left, self.random.choice(["=", "==", "\\=", "\\==", "\\=", "\\=="]), right)]

    def _subgoal(self, name, scope, counter=None):
        modes, before = self.modes[name], dict(scope)
        indices = self.program.signatures[name]
        ranks = "o" in modes and not indices and self.chance(self.top)
        attends = not ranks and self.chance(self.attention)
        arguments = []
        for mode in modes:
            if mode == "p":
                arguments.append(counter or self.random.choice([1, 2, 2]))
            elif mode == "o":
                arguments.append(self._open("e", scope, 0 if ranks or attends else 0.1))
            else:
                arguments.append(self.key(mode, before))
        call = Call(name, (*arguments, *self.carried), indices)
        if attends:
            return Attention(call)
        # The variable of top/3 is in no place that a caller has to bind.
        given = [x for x, mode in zip(arguments, modes, strict=True) if mode != "o"]
        variables = [x for x in arguments if x in scope and x not in given]
        if ranks and variables:
            counts = self.random.sample([1, 2, 3], self.random.randint(1, 2))
            return Top(tuple(counts), self.random.choice(variables), call)
        return name, call.arguments

    def _binder(self, scope):
        if self.carried == "L" and self.chance(0.6):
            name = self._open("e", scope, 0)
            if name in scope:
                return Plain(
                    f"member({name},L)",
                    lambda b: [{name: x} for x in b["L"] if b.get(name, x) == x],
                )
        if "edge" in self.tables and self.chance(0.15):
            return self._both_ways(scope)
        return self._fact(scope)

    def rule(self, name, callees, counter=None, plain_head=False):
        """Adds a clause that calls `callees`. `counter` is 0, or "N" in a recursive clause."""
        scope, head = {}, []
        for mode in self.modes[name]:
            if mode in "op":
                head.append(counter if mode == "p" else None)
            elif plain_head or self.chance(0.75):
                head.append(self._new(mode, scope))
            else:
                blank = f"_{next(self.numbers)}"
                head.append(self.random.choice([blank, self.key(mode, scope), self.key(mode, {})]))
        given = list(scope)
        steps = [*callees, *[None] * self.random.choice([0, 1, 1, 1] if callees else [0, 1, 1, 2])]
        self.random.shuffle(steps)
        body = [_COUNTDOWN] * (counter == "N")
        for step in steps:
            own = "M" if step == name else None
            body.append(self._subgoal(step, scope, own) if step else self._binder(scope))
            body += self._comparison(scope) if self.chance(0.2) else []
        found = {x: sort for x, sort in scope.items() if x not in given and sort == "e"}
        source = found if found and self.chance(0.85) else scope
        head = [self.key("e", source) if x is None else x for x in head]
        if self.carried == "D" and self.chance(0.5):
            body.append(Dense((self.index(2),)))
        if self.aggregates and self.chance(0.6):
            place = self.random.randint(0, len(body))
            body.insert(place, Aggregate(self.random.choice(self.aggregates)))
        keys = [x for x in scope if self.chance(0.6 if x in found or plain_head else 0.2)]
        scope |= {"N": "p"} if counter == "N" else {}
        if self.carried == "P" and self.chance(0.7):
            scope["P"], keys = "p", [*keys, "P"]
        self.clause(name, (*head, *self.carried), scope, body, needed=keys[-2:])

    def goal(self, variables):
        sorts = {"S": "e", "R": self.relation, "O": "e", "T": "e"}
        self.modes["ask"] = "".join(sorts[name] for name in variables)
        self.program.name = "ask"
        self.program.domains = {name: SYMBOLS[sorts[name]] for name in variables}
        if self.carried:
            lists = [tuple(self.random.choices(SYMBOLS["e"], k=n)) for n in (0, 3, 5)]
            domains = {"L": lists, "D": range(2), "P": SYMBOLS["p"]}
            self.program.domains[self.carried] = domains[self.carried]


def joins(writer, rank=None, variables=None):
    """Up to three predicates below the goal, each of which calls the one before, or itself."""
    random, names = writer.random, []
    others = random.sample([name for name in TABLES if name != "fact"], 2)
    writer.graph(["fact", *others[: random.randint(1, 2)]])
    for name in ("linked", "near")[: random.choice([0, 0, 1, 1, 2])]:
        writer.view(name)

    def callees():
        return names[-1:] + random.sample(names, min(len(names), writer.chance(0.3)))

    for name in "fgh"[: random.randint(1, 3)]:
        modes = random.choice(["e", "o", "eo", "eo", "oe", "oo", "ee", "ro", "er", "ero"])
        counted = len(modes) < 3 and writer.chance(0.35)
        writer.modes[name] = "p" * counted + modes.replace("r", writer.relation)
        writer.declare(name, 0 if writer.chance(writer.top) else None)
        writer.rule(name, callees(), 0 if counted else None)
        for _ in range(random.randint(counted, 1 + counted)):
            own = [name] if counted else callees()[: random.randint(0, 2)]
            writer.rule(name, own, "N" if counted else None)
        names.append(name)
    writer.goal(variables or random.choice(["S", "SO", "SO", "SR", "SRO"]))
    writer.declare("ask", rank)
    writer.rule("ask", callees(), plain_head=True)
    if writer.chance(0.4):
        writer.rule("ask", random.sample(names, random.randint(0, 1)))


def _add(writer, indices, head, *body):
    name, *arguments = head.split()
    writer.program.signatures[name] = tuple(indices)
    writer.program.clauses.append(Clause(name, _terms(arguments), body))


def _terms(words):
    return tuple(int(word) if word.isdigit() else word for word in words)


def _call(text):
    name, *arguments = text.split()
    return Call(name, _terms(arguments))


def beam(writer):
    """A vector that travels outward from S, along the facts of the most promising entities.
    A weight for each entity in the score, and tanh, keep top/3 from meeting ties."""
    writer.graph(["fact"])
    writer.goal("SRO")
    r, question = writer.relation, Tensor("question", writer.relation, ("R",), ("i",))
    state, score = _call("state N S R X"), _call("score N S R X")
    inbox = replace(_call("inbox N S R X"), indices=("j",), renamed=True)
    mix = Tensor("mix", "p", ("N",), ("j", "i"))
    _add(writer, "", "ask S R O", _call("score 2 S R O"))
    _add(writer, "i", "state 0 S R S", question)
    _add(writer, "i", "state N S R X", _COUNTDOWN, _call("state M S R X"))
    _add(
        writer, "i", "state N S R X", _COUNTDOWN, Operator("relu"), Operator("rms_norm"), inbox, mix
    )
    chosen = Top((1, 2), "X", _call("score M S R X"))
    message = map(_call, ["gate M S R X", "state M S R X", "along N R A"])
    fact = Fact("fact", ("X", "A", "Y"))
    _add(writer, "i", "inbox N S R Y", _COUNTDOWN, chosen, fact, *message, Free(("i",)))
    _add(writer, "i", "along N _1 A", Tensor("step", f"p{r}", ("N", "A"), ("i",)))
    turn = Tensor("turn", f"p{r}", ("N", "A"), ("k", "i"))
    _add(writer, "i", "along N R A", replace(question, indices=("k",)), turn)
    _add(writer, "", "gate N S R X", Operator("sigmoid"), score)
    _add(writer, "", "score N S R X", _call("hidden N S R X"), Tensor("out", "e", ("X",), ("j",)))
    _add(writer, "j", "hidden N S R X", Operator("tanh"), state, Tensor("read", "", (), ("i", "j")))


def attended(writer):
    """Graph attention with a head for each entry of l, and then the largest among neighbours."""
    writer.graph(["edge"])
    writer.goal("S")
    edge, heads = Fact("edge", ("X", "Y")), Free(("l",))
    _add(writer, "lj", "ask X", Aggregate("max"), edge, _call("attended Y"))
    logit = Attention(_call("logit X Y"))
    _add(writer, "lj", "attended X", edge, logit, _call("z Y"), Free(("l", "j")))
    _add(writer, "l", "logit X Y", Operator("tanh"), _call("pair X Y"))
    _add(writer, "l", "pair X _1", _call("z X"), Tensor("own", "", (), ("l", "j")), heads)
    _add(writer, "l", "pair _1 Y", _call("z Y"), Tensor("other", "", (), ("l", "j")), heads)
    weight = Tensor("w", "", (), ("i", "l", "j"))
    _add(writer, "lj", "z X", Tensor("x", "e", ("X",), ("i",)), weight)
