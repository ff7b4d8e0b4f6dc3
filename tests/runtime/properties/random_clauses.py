"""Random clause bodies whose free indices fit their predicate's."""

from dataclasses import dataclass, replace
from random import Random

from program_syntax import (
    INDICES,
    REDUCING,
    SIZE,
    SYMBOLS,
    Call,
    Choice,
    Clause,
    Either,
    Free,
    OneHot,
    Operator,
    Plain,
    Program,
    Scalar,
    Tensor,
    alternatives,
    free_indices,
    needs_index,
    show,
    sizes,
)

KEYS = {"S": "e", "R": "r", "O": "e", "P": "p"}  # The lookup variables and their sorts.
_NOT_NEGATIVE = ("tanh", "sigmoid", "relu", "min1", "abs", "square", "softmax", *REDUCING)


def result_of(body):
    """The indices of a body without disjunction, or None if an operator lacks one."""
    indices = free_indices(body, [i for atom in body for i in getattr(atom, "indices", ())])
    for atom in reversed([atom for atom in body if isinstance(atom, Operator)]):
        if not indices and needs_index(atom):
            return None
        indices = indices[:-1] if atom.name in REDUCING else indices
    return indices


@dataclass
class Writer:
    """Adds random clauses to a program. A scope gives the sort of each variable that is bound.

    Args:
        signed: Whether factors may be negative.
        onehots, switches, operators: How often these are used.
        uniform: Whether all clauses of a predicate have the same indices in the same order.
        always_rename: Whether every call goes through subgoal/2.
        more_operators: Names to draw beside the usual ones.
    """

    random: Random
    program: Program
    signed: bool = True
    onehots: float = 0.2
    switches: float = 0.1
    operators: float = 0.3
    uniform: bool = False
    always_rename: bool = False
    more_operators: tuple = ()

    def chance(self, probability):
        return self.random.random() < probability

    def index(self, size=None):
        return self.random.choice(INDICES[size or self.random.choice([2, 2, 2, 3, 3, 5, 5])])

    def declare(self, predicate, rank=None):
        rank = self.random.choice([0, 1, 1, 2, 2]) if rank is None else rank
        names = []
        while len(names) < rank:
            names = list(dict.fromkeys([*names, self.index()]))
        self.program.signatures[predicate] = tuple(names)

    def key(self, sort, scope):
        variables = [name for name, own in scope.items() if own == sort]
        return self.random.choice(variables if variables and self.chance(0.85) else SYMBOLS[sort])

    def tensor(self, indices, scope, keys=None):
        """Its name follows from its shape, so that tensors recur."""
        if keys is None:
            count = self.random.choice([0, 1, 1, 1, 2]) if scope else 0
            sorts = "".join(sorted(self.random.choices(list(scope.values()), k=count)))
            keys = tuple(self.key(sort, scope) for sort in sorts)
        else:
            sorts = "".join(scope[key] for key in keys)
        shape = sizes(indices)
        if not keys and shape[:1] == (5,) and self.chance(0.6):
            sorts, shape = "e", shape[1:]
        name = f"{self.random.choice('vvw')}{sorts}{''.join(map(str, shape))}"
        return Tensor(name, sorts, keys, tuple(indices))

    def call(self, predicate, arguments):
        own = self.program.signatures[predicate]
        if self.always_rename or (own and self.chance(0.6)):
            return Call(predicate, arguments, tuple(self.index(SIZE[i]) for i in own), True)
        return Call(predicate, arguments, own)

    def _atom(self, scope, shown):
        def index():
            return self.random.choice(shown) if shown and self.chance(0.6) else self.index()

        if self.chance(self.onehots):
            name = index()
            key = self.key("e" if SIZE[name] == 5 else "p", scope)
            return OneHot(self.random.randrange(2) if SIZE[name] == 2 else key, (name,))
        if self.chance(0.15):
            return Scalar(self.random.choice([0.5, 2, 0.3, *([-1, -0.7] if self.signed else [])]))
        return self.tensor([index() for _ in range(self.random.choice([0, 1, 1, 2, 2, 3]))], scope)

    def _generator(self, scope):
        """A goal that binds the new variable K, and adds it to the scope."""
        if self.chance(self.switches * 2):
            # A switch inspects its keys, so that they could no longer be lookups.
            keys = [name for name in scope if name not in KEYS and self.chance(0.7)][:1]
            own = "".join(scope[name] for name in keys)
            scope["K"] = "e"
            return Choice(f"switch{own}", own, tuple(keys), "K")
        sort = scope["K"] = self.random.choice("eerp")
        if sort == "p" and self.chance(0.5):
            low = self.random.randrange(3)
            return Plain(f"between({low},2,K)", lambda _: [{"K": k} for k in range(low, 3)])
        listed = tuple(self.random.choices(SYMBOLS[sort], k=3))
        return Plain(f"member(K,{show(listed)})", lambda _: [{"K": k} for k in listed])

    def _body(self, wanted, scope, start, callees, needed):
        scope, body = dict(scope), [self.call(*x) if isinstance(x, tuple) else x for x in start]
        if self.chance(0.3):
            body.append(self._generator(scope))
        rest = (
            [
                self.call(name, tuple(self.key(sort, scope) for sort in sorts))
                for name, sorts in self.random.choices(callees, k=self.random.choice([0, 1, 1, 2]))
            ]
            if callees
            else []
        )

        def shown():
            return [i for atom in body + rest for i in getattr(atom, "indices", ())]

        for _ in range(self.random.choice([0, 1, 1, 2, 3])):
            rest.append(self._atom(scope, shown()))
        for name in needed:
            if not any(name in (*getattr(x, "keys", ()), getattr(x, "key", 0)) for x in rest):
                rest.append(
                    self.tensor(self.random.sample(shown(), min(len(shown()), 1)), scope, (name,))
                )
        if self.chance(self.switches):
            rest.append(Choice("switch", "", (), self.random.choice(SYMBOLS["e"])))
        operators = []
        while len(operators) < 2 and self.chance(self.operators):
            names = _NOT_NEGATIVE + (("neg", "log_softmax") if self.signed else ())
            operators.append(Operator(self.random.choice(names + self.more_operators)))
        wanted = [*wanted, *(self.index() for x in operators if x.name in REDUCING)]
        explicit = self.chance(0.3)
        once = () if explicit else free_indices((), shown())
        lacking = [i for i in wanted if i not in shown()] + [i for i in once if i not in wanted]
        self.random.shuffle(lacking)
        while lacking or not any(hasattr(atom, "indices") for atom in body + rest):
            rest.append(self.tensor(lacking[:2], scope))
            lacking = lacking[2:]
        self.random.shuffle(rest)
        tensors = [n for n, atom in enumerate(rest) if isinstance(atom, Tensor)]
        if tensors and self.chance(0.25):
            n = self.random.choice(tensors)
            indices = self.random.sample(rest[n].indices, len(rest[n].indices))
            other = (self.tensor(indices, scope), *[Operator("tanh")] * self.chance(self.operators))
            rest[n] = Either((rest[n],), other)
        body += rest
        for atom in operators + [Free(tuple(wanted))] * explicit:
            body.insert(self.random.randrange(len(body) + 1), atom)
        return tuple(body) if len(set(wanted)) == len(wanted) else None

    def clause(self, predicate, head, scope, start=(), callees=(), needed=()):
        """Adds a clause.

        Args:
            start: The goals that the body begins with. A pair is a predicate and its arguments.
            callees: Predicates that it may call too, each with the sorts of its arguments.
            needed: Variables that must be keys of its tensors.
        """
        own = self.program.signatures[predicate]
        exact = self.uniform or all(x.predicate != predicate for x in self.program.clauses)
        for _ in range(200):
            wanted = own
            if not exact and self.chance(0.6):
                renamed = tuple(self.index(SIZE[index]) for index in own)
                wanted = own[::-1] if self.chance(0.5) else renamed
            body = self._body(wanted, scope, start, list(callees), needed)
            results = [result_of(x) for x in alternatives(body)] if body else [None]
            if all(x == own or (not exact and x is not None and _fits(x, own)) for x in results):
                self.program.clauses.append(Clause(predicate, tuple(head), body))
                return

    def but(self, **changes):
        return replace(self, **changes)


def _fits(indices, first):
    return set(indices) == set(first) or sizes(indices) == sizes(first)
