"""Families of random programs. Each fills in the program of a `Writer`.

The goal's variables S, R, O and P are only ever keys, unless facts inspect them.
"""

from program_syntax import SYMBOLS, Clause, Cons, Fact, Operator, Plain
from random_clauses import KEYS


def _keys(writer, least, most):
    names = writer.random.sample(list(KEYS), writer.random.randint(least, most))
    return {name: KEYS[name] for name in names}


def _helpers(writer, count):
    """Predicates without recursion, each with the sorts of its arguments."""
    callees = []
    for name in ("f", "g", "h")[:count]:
        scope = _keys(writer, 0, 2)
        writer.declare(name)
        for n in range(writer.random.randint(1, 3)):
            writer.clause(name, scope, scope, callees=callees, needed=() if n else scope)
        callees.append((name, "".join(scope.values())))
    return callees


def _domains(scope):
    return {name: SYMBOLS[sort] for name, sort in scope.items()}


def _test(text, holds):
    return Plain(text, lambda bindings: [{}] * holds(bindings))


def _less(step):
    return Plain(
        f"N >= {step}, M is N-{step}, J is N mod 3",
        lambda b: [{"M": b["N"] - step, "J": b["N"] % 3}] * (b["N"] >= step),
    )


def lookups(writer, rank=None):
    callees, scope = _helpers(writer, writer.random.randint(1, 3)), _keys(writer, 1, 3)
    writer.program.domains = _domains(scope)
    writer.declare("top", rank)
    for n in range(writer.random.randint(1, 3)):
        writer.clause("top", scope, scope, callees=callees, needed=() if n else scope)


def distances(writer, rank=0):
    """A norm or a square of a sum of terms that each have their own keys, as in TransE."""
    scope = _keys(writer, 2, 3)
    writer.program.domains = _domains(scope)
    writer.declare("d", writer.random.randint(1, 2))
    for name, sort in scope.items():
        writer.but(operators=0.1).clause("d", scope, {name: sort}, needed=[name])
    writer.declare("top", rank)
    call = ("d", tuple(scope))
    start = writer.random.choice([[Operator("l2_norm"), call], [call, call], [call]])
    if isinstance(start[0], Operator):
        own = writer.program.signatures["d"]
        writer.program.signatures["length"] = own[:-1]
        body = (start[0], writer.but(always_rename=False).call(*call))
        writer.program.clauses.append(Clause("length", tuple(scope), body))
        start = [("length", tuple(scope))]
    writer.clause("top", scope, scope, start)


def _recursive(writer, rank, structural, keys, rules):
    """Two predicates that call each other, below a goal that passes them all its arguments.

    Args:
        rules: Lists a predicate's clauses, given a function that makes a recursive call. Each
            is the structural part of a head, the variables it binds, and the start of a body.
    """
    scope, callees = _keys(writer, *keys), _helpers(writer, writer.random.randint(0, 1))
    writer.program.domains = {**structural, **_domains(scope)}
    names = ["p", "q"][: writer.random.randint(1, 2)]

    def call(*arguments):
        passed = [writer.key(sort, scope) for sort in scope.values()]
        return writer.random.choice(names), (*arguments, *passed)

    for name in names:
        writer.declare(name)
    for name in names:
        for n, (head, bound, start) in enumerate(rules(call)):
            needed = () if n else scope
            writer.clause(name, (*head, *scope), scope | bound, start, callees, needed)
    writer.declare("top", rank)
    head = tuple(writer.program.domains)
    writer.clause("top", head, scope, [("p", head)], callees)
    if writer.chance(0.3):
        writer.clause("top", head, scope, [(names[-1], head)], callees)


def numbers(writer, rank=None, keys=(0, 1)):
    split = Plain(
        "Last is N-1, between(1,Last,A), B is N-A",
        lambda b: [{"A": a, "B": b["N"] - a} for a in range(1, b["N"])],
    )

    def rules(call):
        optional = [
            (("N",), {"J": "p"}, [_less(2), call("M")]),
            (("N",), {"J": "p"}, [_less(1), call("M"), call("M")]),
            (("N",), {}, [split, call("A"), call("B")]),
            (("N",), {}, [_test("N mod 2 =:= 1", lambda b: b["N"] % 2 == 1)]),
        ]
        step = (("N",), {"J": "p"}, [_less(writer.random.choice([1, 1, 2])), call("M")])
        return [((0,), {}, []), step, *writer.random.sample(optional, writer.random.randint(0, 2))]

    _recursive(writer, rank, {"N": range(6)}, keys, rules)


def lists(writer, rank=None, keys=(0, 1)):
    split = Plain(
        "append(A,B,L), A \\== [], B \\== []",
        lambda b: [{"A": b["L"][:n], "B": b["L"][n:]} for n in range(1, len(b["L"]))],
    )
    last = Plain("append(A,[H],L)", lambda b: [{"A": b["L"][:-1], "H": x} for x in b["L"][-1:]])
    among = Plain("member(H,L)", lambda b: [{"H": x} for x in b["L"]])

    def rules(call):
        optional = [
            (("L",), {}, [split, call("A"), call("B")]),
            (("L",), {"H": "e"}, [last, call("A")]),
            (("L",), {"H": "e"}, [among]),
        ]
        step = ((Cons("H", "T"),), {"H": "e"}, [call("T")])
        return [(((),), {}, []), step, *writer.random.sample(optional, writer.random.randint(0, 2))]

    words = [tuple(writer.random.choices(SYMBOLS["e"], k=n)) for n in (0, 1, 2, 3, 3, 4)]
    _recursive(writer, rank, {"L": [*words, words[-1][1:]]}, keys, rules)


def paths(writer, rank=None, keys=(0, 1), cyclic=False):
    """Left, right and double recursion over the facts of a graph."""
    nodes = SYMBOLS["e"][:4]
    pairs = [(a, b) for n, a in enumerate(nodes) for b in (nodes if cyclic else nodes[n + 1 :])]
    writer.program.facts = {"edge": writer.random.choices(pairs, k=6)}
    ends, all_three = dict.fromkeys("XY", "e"), dict.fromkeys("XYZ", "e")

    def rules(call):
        steps = [
            [call("X", "Z"), Fact("edge", ("Z", "Y"))],
            [Fact("edge", ("X", "Z")), call("Z", "Y")],
            [call("X", "Z"), call("Z", "Y")],
        ]
        chosen = writer.random.sample(steps, 1 if cyclic else writer.random.randint(1, 2))
        base = (("X", "Y"), ends, [Fact("edge", ("X", "Y"))])
        return [base, *((("X", "Y"), all_three, start) for start in chosen)]

    _recursive(writer, rank, {"X": nodes[:3], "Y": nodes[1:]}, keys, rules)


def _for_cycles(writer):
    """The names of the indices must not change on the way round."""
    return writer.but(uniform=True) if writer.chance(0.5) else writer.but(always_rename=True)


def cyclic_paths(writer, rank=None, keys=(0, 1)):
    paths(_for_cycles(writer), rank, keys, cyclic=True)


def cycles(writer, rank=None, keys=(1, 2)):
    """Linear and quadratic equations that are the same for every row."""

    def rules(call):
        steps = [[call() for _ in range(count)] for count in (1, writer.random.randint(1, 2))]
        return [((), {}, []), *(((), {}, start) for start in steps[writer.chance(0.5) :])]

    _recursive(_for_cycles(writer), rank, {}, keys, rules)


def rules_over_facts(writer, rank=None, fallback=True):
    """With a `fallback`, a clause without facts, every goal has a proof."""
    random, scope = writer.random, {name: KEYS[name] for name in "SRO"}
    entities, relations = SYMBOLS["e"], SYMBOLS["r"]
    writer.program.domains = _domains(scope)
    writer.program.facts = {
        "fact": [tuple(map(random.choice, (entities, relations, entities))) for _ in range(22)],
        "marked": [(entity,) for entity in random.choices(entities, k=4)],
    }
    sorts = {**scope, "X": "e", "Y": "e", "A": "r", "B": "r"}

    def fact():
        if writer.chance(0.2):
            return Fact("marked", (random.choice("SOX"),))
        ends = [random.choice(entities if writer.chance(0.1) else "SOXSOXY") for _ in range(2)]
        return Fact("fact", (ends[0], random.choice([*"RRAAB", relations[0]]), ends[1]))

    def rule(predicate, callees):
        start = [fact() for _ in range(random.randint(1, 2))]
        bound = {x: sorts[x] for atom in start for x in atom.arguments if x in sorts}
        # What the facts bind may be a key of tensors, but no argument of a subgoal.
        calls = [
            (name, tuple(writer.key(sort, scope) for sort in own))
            for name, own in callees
            if writer.chance(0.5)
        ]
        writer.clause(predicate, scope, scope | bound, start + calls)

    callees = _helpers(writer, random.randint(0, 1))
    if writer.chance(0.5):
        writer.declare("near")
        writer.clause("near", scope, scope)
        rule("near", callees)
        callees.append(("near", "ere"))
    writer.declare("top", rank)
    if fallback:
        writer.clause("top", scope, scope, callees=callees, needed=scope)
    for _ in range(random.randint(1, 2)):
        rule("top", callees)
