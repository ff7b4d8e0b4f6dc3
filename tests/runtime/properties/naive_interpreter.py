"""What a program means, worked out in the most direct way. It uses nothing of the library."""

import itertools
from collections import defaultdict
from functools import partial

import numpy as np
from program_syntax import (
    SIZE,
    SYMBOLS,
    Aggregate,
    AnyOf,
    Attention,
    Call,
    Choice,
    Compare,
    Cons,
    Dense,
    Fact,
    OneHot,
    Operator,
    Plain,
    Scalar,
    Tensor,
    Top,
    alternatives,
    free_indices,
    is_variable,
    needs_index,
    sizes,
)


class Meaningless(Exception):
    """The program is ill-formed or diverges, or the language leaves its value open."""


def softmax(x, axis=-1):
    powers = np.exp(x - x.max(axis, keepdims=True))
    return powers / powers.sum(axis, keepdims=True)


def reciprocal(x):
    if (np.abs(x) < 0.02).any():
        raise Meaningless("a reciprocal is too steep to compare")
    return 1 / x


def rms_norm(x):
    return x / np.sqrt(np.square(x).mean(-1, keepdims=True) + 1e-5)


OPERATORS = {
    "tanh": np.tanh,
    "sigmoid": lambda x: (1 + np.tanh(x / 2)) / 2,
    "relu": lambda x: np.maximum(x, 0),
    "min1": lambda x: np.clip(x, 0, 1),
    "neg": np.negative,
    "abs": np.abs,
    "square": np.square,
    "softmax": softmax,
    "log_softmax": lambda x: x - np.logaddexp.reduce(x, -1, keepdims=True),
    "l1_norm": lambda x: np.abs(x).sum(-1),
    "l2_norm": lambda x: np.sqrt(np.square(x).sum(-1)),
    "reciprocal": reciprocal,
    "rms_norm": rms_norm,
    "layer_norm": lambda x: rms_norm(x - x.mean(-1, keepdims=True)),
}
AGGREGATES = {
    "sum": np.sum,
    "mean": np.mean,
    "max": np.max,
    "min": np.min,
    "std": np.std,
    "logsumexp": np.logaddexp.reduce,
}


def matched(patterns, values, bindings):
    """The bindings under which the patterns are the values: a list of one, or of none."""
    bindings = dict(bindings)
    pairs = list(zip(patterns, values, strict=True))
    for pattern, value in pairs:
        if isinstance(pattern, Cons):
            if not value:
                return []
            pairs += [(pattern.head, value[0]), (pattern.tail, value[1:])]
        elif (bindings.setdefault(pattern, value) if is_variable(pattern) else pattern) != value:
            return []
    return [bindings]


def ground(terms, bindings):
    return tuple(bindings[term] if is_variable(term) else term for term in terms)


def call_in(atom):
    return atom.goal if isinstance(atom, Attention | Top) else atom


def goal_of(call, bindings):
    return call.predicate, ground(call.arguments, bindings)


def subgoals(body, bindings):
    """The goals that must have a proof."""
    return [goal_of(x, bindings) for x in map(call_in, body) if isinstance(x, Call)]


def rivals(top, bindings):
    """The goals that top/3 chooses among, whatever else binds its variable."""
    return [goal_of(top.goal, {**bindings, top.variable: x}) for x in SYMBOLS["e"]]


def needed(body, bindings):
    tops = [atom for atom in body if isinstance(atom, Top)]
    return subgoals(body, bindings) + [goal for top in tops for goal in rivals(top, bindings)]


def is_chosen(top, bindings, values, training):
    count = top.counts[0 if training else -1]
    proved = [goal for goal in rivals(top, bindings) if goal in values]
    proved.sort(key=lambda goal: -values[goal][1])
    if len(proved) > count and values[proved[count - 1]][1] - values[proved[count]][1] < 1e-4:
        raise Meaningless("top/3 would have to cut a tie")
    return goal_of(top.goal, bindings) in proved[:count]


def einsum(operands, kept):
    if set(kept) - {name for names, _ in operands for name in names}:
        raise Meaningless("a free index is not in the body")
    text = ",".join("".join(names) for names, _ in operands)
    return np.einsum(f"{text}->{''.join(kept)}", *(array for _, array in operands))


def extremes(values, count):
    """The `count` lowest and highest along the last axis, in which NaN stands for nothing."""
    values = np.sort(values, axis=-1)
    place, known = np.arange(values.shape[-1]), (~np.isnan(values)).sum(-1, keepdims=True)
    values = np.where((place >= count) & (place < known - count), np.nan, values)
    values = np.concatenate([values, np.full((*values.shape[:-1], 2 * count), np.nan)], -1)
    return np.sort(values, axis=-1)[..., : 2 * count]


class Way(tuple):
    """A body without disjunction. An aggregate or an attention spans those of one `clause`."""

    def __new__(cls, body, clause):
        way = super().__new__(cls, body)
        way.clause = clause
        return way


def _clause_of(instance):
    return instance[0].clause


class Interpreter:
    """The ground clauses below some goals. A goal is a predicate and its arguments.

    Args:
        most: How many instances are worth the time.

    Attributes:
        instances: For each true goal, subgoals first: its bodies, each with its bindings. Only
            weights can tell which of them top/3 leaves out, so those are still here.
        asked: Those goals, and the ones that were tried and are false.
    """

    def __init__(self, program, goals, facts=None, most=np.inf):
        self.program, self.facts = program, dict(program.facts if facts is None else facts)
        for view in program.views:
            rows = [ground(view.head, x) for x in self._solutions(view.body, [{}])]
            self.facts[view.predicate] = self.facts.get(view.predicate, []) + rows
        found, waiting = {}, list(goals)
        while waiting:
            if (goal := waiting.pop()) not in found:
                found[goal] = list(self._instances(*goal))
                waiting += [below for instance in found[goal] for below in needed(*instance)]
                if (most := most - len(found[goal])) < 0:
                    raise Meaningless("there are too many instances")
        true, count = set(), -1
        while count < len(true):
            count = len(true)
            true |= {g for g in found if any(true.issuperset(subgoals(*x)) for x in found[g])}
        self.instances, self.cyclic, entered = {}, False, set()

        def visit(goal):
            if goal in entered:
                self.cyclic |= goal not in self.instances
                return
            entered.add(goal)
            own = [x for x in found[goal] if true.issuperset(subgoals(*x))]
            for instance in own:
                for below in filter(true.__contains__, needed(*instance)):
                    visit(below)
            self.instances[goal] = own

        for goal in filter(true.__contains__, goals):
            visit(goal)
        self.asked = [goal for goal in found if goal in self.instances or goal not in true]

    def _instances(self, predicate, arguments):
        for clause in (x for x in self.program.clauses if x.predicate == predicate):
            for atoms in alternatives(clause.body):
                combines = any(isinstance(atom, Aggregate | Attention) for atom in atoms)
                body = Way(atoms, id(clause) if combines else object())
                answers = self._solutions(body, matched(clause.head, arguments, {}))
                yield from ((body, bindings) for bindings in answers)

    def _solutions(self, body, answers):
        """The distinct bindings of a body's variables, if every subgoal were true."""
        for atom in map(call_in, body):
            answers = [new for old in answers for new in self._answers(atom, old)]
        return list({frozenset(bindings.items()): bindings for bindings in answers}.values())

    def _answers(self, atom, bindings):
        if isinstance(atom, AnyOf):
            return [x for fact in atom.facts for x in self._answers(fact, bindings)]
        if isinstance(atom, Compare):
            same = matched([atom.left], [bindings[atom.right]], bindings)
            return same if atom.sign in ("=", "==") else [bindings] * (not same)
        if isinstance(atom, Plain):
            return [{**bindings, **new} for new in atom.answers(bindings)]
        if isinstance(atom, Fact):
            return [
                x for row in self.facts[atom.name] for x in matched(atom.arguments, row, bindings)
            ]
        terms = atom.arguments if isinstance(atom, Call) else ()
        terms = (atom.outcome,) if isinstance(atom, Choice) else terms
        unbound = [x for x in dict.fromkeys(terms) if is_variable(x) and x not in bindings]
        return [
            {**bindings, **dict(zip(unbound, values, strict=True))}
            for values in itertools.product(SYMBOLS["e"], repeat=len(unbound))
        ]

    def atoms(self):
        """Every atom of every ground clause, with its bindings."""
        for instances in self.instances.values():
            yield from ((atom, bindings) for body, bindings in instances for atom in body)

    def values(self, weights, training=False):
        """For each true goal, its free indices and its tensor."""
        return self._solve(partial(self._terms, weights, training), sum, np.zeros)

    def _terms(self, weights, training, instances, values):
        """What one clause adds to one goal."""
        instances = [x for x in instances if all(goal in values for goal in subgoals(*x))]
        instances = [
            (body, x)
            for body, x in instances
            if all(is_chosen(top, x, values, training) for top in body if isinstance(top, Top))
        ]
        shares, rivalries = [{} for _ in instances], defaultdict(list)
        for own, (body, bindings) in zip(shares, instances, strict=True):
            for n, atom in enumerate(body):
                if isinstance(atom, Attention):
                    rivalries[id(atom)].append((own, n, *values[goal_of(atom.goal, bindings)]))
        for members in rivalries.values():
            logits = np.array([logit for *_, logit in members])
            for (own, n, names, _), share in zip(members, softmax(logits, 0), strict=True):
                own[n] = names, share
        terms = [
            self._term(weights, body, bindings, values, own)
            for (body, bindings), own in zip(instances, shares, strict=True)
        ]
        for atom in instances[0][0] if instances else ():
            if isinstance(atom, Aggregate):
                arrays = np.array([self._aligned(terms[0][0], *term) for term in terms])
                return [(terms[0][0], AGGREGATES[atom.name](arrays, 0))]
        return terms

    def _term(self, weights, body, bindings, values, shares=()):
        own, below = self._operands(body, bindings, weights, values)
        below.update(shares)
        indices = self._free(body, own, below)
        array = einsum([*own.values(), *below.values()], indices)
        for atom in reversed([atom for atom in body if isinstance(atom, Operator)]):
            if not indices and needs_index(atom):
                raise Meaningless("an operator needs a free index")
            array = OPERATORS[atom.name](array)
            indices = indices[: array.ndim]
        return indices, array

    def proofs(self, weights, count, zeros):
        """Like `values`, with one more axis: the values of each entry's `count` worst and best
        proofs. `zeros` says whether a clause whose factor is zero makes a proof."""
        sums = self.values(weights)

        def term(body, bindings, values):
            if any(isinstance(atom, Operator) for atom in body):
                indices, factor = self._term(weights, body, bindings, sums)
                below, shown = {}, indices
            else:
                own, below = self._operands(body, bindings, weights, values)
                indices = self._free(body, own, below)
                shown = tuple(dict.fromkeys(indices + sum((i for i, _ in below.values()), ())))
                factor = einsum([*own.values(), (shown, np.ones(sizes(shown)))], shown)
            array = np.where(zeros | (factor != 0), factor, np.nan)[..., None]
            for names, proofs in below.values():
                text = f"{''.join(shown)}A,{''.join(names)}B->{''.join(shown)}AB"
                array = extremes(np.einsum(text, array, proofs).reshape(*factor.shape, -1), count)
            return indices, array.reshape(*sizes(indices), -1)

        return self._solve(
            lambda instances, values: [term(*x, values) for x in instances],
            lambda arrays: extremes(np.concatenate(arrays, -1), count),
            lambda shape: np.full((*shape, 2 * count), np.nan),
        )

    def _solve(self, terms_of, add, zero):
        signatures = self.program.signatures
        values = {g: (signatures[g[0]], zero(sizes(signatures[g[0]]))) for g in self.instances}
        for _ in range(150):
            before = dict(values)
            for goal, instances in self.instances.items():
                clauses = [list(x) for _, x in itertools.groupby(instances, _clause_of)]
                parts = [terms_of(own, values) for own in clauses]
                terms = [term for part in parts for term in part]
                if not terms:
                    del values[goal]
                    continue
                first = terms[0][0]
                if any(indices != first for indices, _ in parts[0]):
                    raise Meaningless("no term is the first")
                values[goal] = first, add([self._aligned(first, *x) for x in terms])
                if (np.abs(values[goal][1]) > 1e4).any():
                    raise Meaningless("the values are too large to compare")
            if not self.cyclic or all(self._same(before[g][1], values[g][1]) for g in values):
                return values
        raise Meaningless("the equations do not settle")

    @staticmethod
    def _same(old, new):
        return old.shape == new.shape and np.allclose(old, new, 1e-13, 1e-18, equal_nan=True)

    @staticmethod
    def _aligned(first, indices, array):
        if set(indices) == set(first):
            return np.moveaxis(array, list(map(indices.index, first)), range(len(first)))
        if sizes(indices) != sizes(first):
            raise Meaningless("the terms of a sum differ in shape")
        return array

    @staticmethod
    def _free(body, own, below):
        return free_indices(body, [i for _, (x, _) in sorted((own | below).items()) for i in x])

    def _operands(self, body, bindings, weights, values):
        """The tensor atoms and the subgoals, by place in the body, each as indices and an array."""
        own, below = {}, {}
        for n, atom in enumerate(body):
            if isinstance(atom, Call):
                indices, array = values[goal_of(atom, bindings)]
                if atom.renamed and sizes(atom.indices) != sizes(indices):
                    raise Meaningless("a subgoal is given indices of other sizes")
                below[n] = atom.indices if atom.renamed else indices, array
            elif isinstance(atom, Scalar):
                own[n] = (), np.array(float(atom.number))
            elif isinstance(atom, Dense):
                own[n] = atom.indices, weights["in"][bindings["D"]]
            elif isinstance(atom, OneHot):
                (key,), size = ground([atom.key], bindings), SIZE[atom.indices[0]]
                own[n] = atom.indices, np.eye(size)[SYMBOLS["e"].index(key) if size == 5 else key]
            elif isinstance(atom, Tensor | Choice):
                array = np.asarray(weights[atom.name][row_of(atom, bindings)])
                if isinstance(atom, Choice):
                    array = softmax(array)[SYMBOLS["e"].index(*ground([atom.outcome], bindings))]
                own[n] = atom.indices, array
        return own, below


def row_of(atom, bindings):
    """Where in its table a tensor atom or a switch lies."""
    keys = ground(atom.keys, bindings)
    return tuple(SYMBOLS[sort].index(key) for sort, key in zip(atom.sorts, keys, strict=False))
