"""Programs as plain data, and their Prolog text.

A term is a variable (a capitalised string), a symbol, an integer, a tuple (a list) or a `Cons`.
A variable such as "_1" occurs once, and is written `_`.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

# The sorts of keys and their symbols, which are not in alphabetical order.
SYMBOLS = {"e": ("c", "a", "e", "b", "d"), "r": ("s", "u", "r", "t"), "p": (0, 1, 2)}
SYMBOLS["q"] = ("u", "s", "inverse(u)", "inverse(s)")  # Relations under `inverse=True`.
# An index has one size everywhere. Those of size 5 run over the symbols of sort "e".
INDICES = {2: "ijk", 3: "lmn", 5: "xyz"}
SIZE = {index: size for size, names in INDICES.items() for index in names}
REDUCING = ("l1_norm", "l2_norm")


def needs_index(operator):
    return operator.name.endswith(("softmax", "_norm"))


def is_variable(term):
    return isinstance(term, str) and (term[0].isupper() or term[0] == "_")


def show(term):
    if isinstance(term, str) and term[0] == "_":
        return "_"
    return f"[{','.join(map(show, term))}]" if isinstance(term, tuple) else str(term)


def compound(name, arguments):
    return f"{name}({','.join(map(show, arguments))})" if arguments else name


def sizes(indices):
    return tuple(SIZE[index] for index in indices)


@dataclass(frozen=True)
class Cons:
    head: str
    tail: str

    def __str__(self):
        return f"[{self.head}|{self.tail}]"


@dataclass(frozen=True)
class Tensor:
    """`sorts` are those of the table's keys. Without `keys`, the atom is the whole table."""

    name: str
    sorts: str
    keys: tuple
    indices: tuple

    @property
    def whole_shape(self):
        return tuple(len(SYMBOLS[s]) for s in self.sorts[: len(self.keys)]) + sizes(self.indices)

    def __str__(self):
        return f"tensor({compound(self.name, self.keys)},{show(self.indices)})"


@dataclass(frozen=True)
class Choice:
    """A switch whose outcomes are the symbols of sort "e"."""

    name: str
    sorts: str
    keys: tuple
    outcome: str
    indices = ()

    @property
    def whole_shape(self):
        return tuple(len(SYMBOLS[sort]) for sort in self.sorts + "e")

    def __str__(self):
        return f"msw({compound(self.name, self.keys)},{self.outcome})"


@dataclass(frozen=True)
class OneHot:
    key: object
    indices: tuple

    def __str__(self):
        return f"tensor(onehot({self.key}),{show(self.indices)})"


@dataclass(frozen=True)
class Dense:
    """The dense input D. To the interpreter, D is a row's number in the array named "in"."""

    indices: tuple

    def __str__(self):
        return f"tensor(in(D),{show(self.indices)})"


@dataclass(frozen=True)
class Scalar:
    number: float
    indices = ()

    def __str__(self):
        return f"scalar({self.number})"


@dataclass(frozen=True)
class Call:
    """A subgoal. Unless it is `renamed`, `indices` are only those that the generator expects.
    An argument that is still unbound is of sort "e"."""

    predicate: str
    arguments: tuple
    indices: tuple = ()
    renamed: bool = False

    def __str__(self):
        goal = compound(self.predicate, self.arguments)
        return f"subgoal({goal},{show(self.indices)})" if self.renamed else goal


@dataclass(frozen=True)
class Aggregate:
    name: str

    def __str__(self):
        return f"aggregate({self.name})"


@dataclass(frozen=True)
class Attention:
    goal: Call

    @property
    def indices(self):
        return self.goal.indices

    def __str__(self):
        return f"attention({self.goal})"


@dataclass(frozen=True)
class Top:
    """`counts` is K alone, or K in training and K elsewhere."""

    counts: tuple
    variable: str
    goal: Call

    def __str__(self):
        return f"top({'-'.join(map(str, self.counts))},{self.variable},{self.goal})"


@dataclass(frozen=True)
class Fact:
    """A goal of a table of facts, or of one of the program's `views`."""

    name: str
    arguments: tuple

    def __str__(self):
        return compound(self.name, self.arguments)


@dataclass(frozen=True)
class AnyOf:
    """A disjunction of facts with the same variables, which is one plain goal."""

    facts: tuple

    def __str__(self):
        return f"( {' ; '.join(map(str, self.facts))} )"


@dataclass(frozen=True)
class Compare:
    """Both sides are bound, except that `=` may bind the left one."""

    left: str
    sign: str
    right: str

    def __str__(self):
        return f"{self.left} {self.sign} {self.right}"


@dataclass(frozen=True)
class Plain:
    """Ordinary Prolog. `answers` takes the bindings so far, and lists the new ones."""

    text: str
    answers: Callable

    def __str__(self):
        return self.text


@dataclass(frozen=True)
class Operator:
    name: str

    def __str__(self):
        return f"operator({self.name})"


@dataclass(frozen=True)
class Free:
    names: tuple

    def __str__(self):
        return f"free({show(self.names)})"


@dataclass(frozen=True)
class Either:
    left: tuple
    right: tuple

    def __str__(self):
        return f"( {', '.join(map(str, self.left))} ; {', '.join(map(str, self.right))} )"


@dataclass(frozen=True)
class Clause:
    predicate: str
    head: tuple
    body: tuple

    def __str__(self):
        return f"{compound(self.predicate, self.head)} :- {', '.join(map(str, self.body))}."


@dataclass
class Program:
    """The goal is `name(*variables)`. `signatures` has each predicate's usual free indices, and
    `domains` the values that each variable of the goal may take. `views` are the clauses of plain
    predicates over facts, each after those that it calls."""

    domains: dict = field(default_factory=dict)
    clauses: list = field(default_factory=list)
    signatures: dict = field(default_factory=dict)
    facts: dict = field(default_factory=dict)
    views: list = field(default_factory=list)
    name: str = "top"

    @property
    def goal(self):
        return compound(self.name, tuple(self.domains))

    def __str__(self):
        ordered = sorted(self.clauses + self.views, key=lambda clause: clause.predicate)
        return "\n".join(map(str, ordered))


def alternatives(body):
    """The bodies without disjunction that this one stands for."""
    for n, atom in enumerate(body):
        if isinstance(atom, Either):
            sides = (atom.left, atom.right)
            return [x for side in sides for x in alternatives((*body[:n], *side, *body[n + 1 :]))]
    return [tuple(body)]


def free_indices(body, shown):
    """Of a body whose atoms show these indices, in order."""
    declared = [atom.names for atom in body if isinstance(atom, Free)]
    return declared[0] if declared else tuple(i for i, n in Counter(shown).items() if n == 1)
