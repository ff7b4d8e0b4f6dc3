"""A random program with its rows and weights, both as the interpreter and as a layer runs it."""

import contextlib
import itertools
import os
from random import Random

import numpy as np
import pandas as pd
import pytest
from naive_interpreter import Interpreter, Meaningless, ground, row_of
from program_syntax import (
    SIZE,
    SYMBOLS,
    Call,
    Choice,
    Fact,
    OneHot,
    Program,
    Tensor,
    alternatives,
    compound,
    show,
    sizes,
)
from random_clauses import Writer
from scipy import sparse

import keras_tprism as tp

# A random clause often has a variable that stands once, which is no slip there.
LONE_VARIABLES = pytest.mark.filterwarnings("ignore:.*stands only once in its clause")


def seeds(count, slow=0):
    """`TPRISM_SEEDS=40` runs the first 40 seeds of every test, and `40:60` the next 20.

    Args:
        slow: How many more seeds `--slow` adds.
    """
    if "TPRISM_SEEDS" in os.environ:
        return range(*map(int, os.environ["TPRISM_SEEDS"].split(":")))
    more = [pytest.param(seed, marks=pytest.mark.slow) for seed in range(count, count + slow)]
    return [*range(count), *more]


@contextlib.contextmanager
def drawn(family, seed, *, fit=lambda case: True, kind=None, **options):
    """The seed's first case that has a meaning and is `fit`. A failure shows its program."""
    random = Random(f"{getattr(family, 'func', family).__name__} {seed} {sorted(options.items())}")
    for _ in range(500):
        with contextlib.suppress(Meaningless):
            case = (kind or Case)(family, random, **options)
            if fit(case):
                break
    else:
        raise AssertionError("The generator made no program that has a meaning.")
    try:
        yield case
    except Exception:
        print(f"% seed {seed}, options {options}")
        print(f"{case.source}\n% goal {case.program.goal}, rows {case.rows}")
        print(f"% facts {case.program.facts}\n% constants {list(case.constants)}")
        raise


class Case:
    """Attributes: `every` row that the goal can take, and a batch of `rows` among them.

    Args:
        constants: The share of the tensors that are given in `tensors=`.
        style: See `Writer`.
    """

    def __init__(self, family, random, semiring="real", constants=0.15, **style):
        self.random, self.semiring, self.program = random, semiring, Program()
        self.numbers = np.random.default_rng(random.getrandbits(32))
        writer = Writer(random, self.program, **style)
        family(writer)
        defined = {clause.predicate for clause in self.program.clauses}
        if defined != set(self.program.signatures):
            raise Meaningless("a predicate has no clause")
        self.every = list(itertools.product(*self.program.domains.values()))
        self.rows = random.choices(self.every, k=7)
        self.interpreter = Interpreter(self.program, [("top", row) for row in self.every])
        self.proved = [row for row in self.every if ("top", row) in self.interpreter.instances]
        if len(set(self.rows) & set(self.proved)) < 2:
            raise Meaningless("too few goals have a proof")
        self.atoms = list(dict.fromkeys(atom for atom, _ in self.interpreter.atoms()))
        # A clause that is joined in the step has its weights even if no fact matches it.
        bodies = [x for clause in self.program.clauses for x in alternatives(clause.body)]
        used = {body for found in self.interpreter.instances.values() for body, _ in found}
        if any(isinstance(atom, Fact) for body in set(bodies) - used for atom in body):
            raise Meaningless("a clause with facts is never used")
        self._draw_weights(writer.signed, constants)
        values = self.interpreter.values(self.weights)
        names = {values["top", row][0] for row in self.proved}
        if len(set(map(sizes, names))) > 1 or len(set(map(frozenset, names))) < len(names):
            raise Meaningless("the goals do not agree on the order of their indices")
        self.shape = sizes(names.pop())
        self._declare()
        expected = self.expected(self.rows)
        if np.ptp(expected) < 1e-4 or not set(self.weights) - set(self.constants):
            raise Meaningless("the values would show nothing")

    def _draw_weights(self, signed, constants):
        self.weights, self.constants = {}, {}
        scale = 0.45 if self.interpreter.cyclic else 1.0
        for atom in self.atoms:
            if not isinstance(atom, Tensor | Choice) or atom.name in self.weights:
                continue
            array = self.numbers.uniform(0.2, 1, atom.whole_shape) * scale
            array = array * self.numbers.choice([-1, 1] if signed else [1], atom.whole_shape)
            if (
                isinstance(atom, Tensor)
                and atom.sorts in ("", "e")
                and self.random.random() < constants
            ):
                is_sparse = array.ndim == 2 and not (signed and "max" in self.semiring)
                if is_sparse:
                    array = array * (self.numbers.random(array.shape) < 0.6)
                self.constants[atom.name] = sparse.csr_array(array) if is_sparse else array
            self.weights[atom.name] = np.asarray(array)

    def _declare(self):
        """Gives the sizes in one of four ways. `tensor_atom/2` leaves all it can to be inferred."""
        way = self.random.choice(["directive", "argument", "shapes", "few shapes"])
        named = [atom for atom in self.atoms if not isinstance(atom, Call) or atom.renamed]
        used = sorted({index for atom in named for index in getattr(atom, "indices", ())})
        lines, known = [], set()
        for atom in self.atoms:
            if isinstance(atom, Choice):
                lines.append(
                    f"values({compound(atom.name, '_' * len(atom.keys))},{show(SYMBOLS['e'])})."
                )
            elif isinstance(atom, Tensor) and "shapes" in way:
                needed = way == "shapes" or not known.issuperset(atom.indices)
                if needed and atom.name not in self.constants:
                    pattern = compound(atom.name, "_" * len(atom.keys))
                    lines.append(f"tensor_atom({pattern},{show(sizes(atom.indices))}).")
                known.update(atom.indices)
        known -= {atom.indices[0] for atom in self.atoms if isinstance(atom, OneHot)}
        ranges = {index: SIZE[index] for index in used if index not in known}
        self.ranges = ranges if way == "argument" else {}
        if way != "argument":
            lines += [f":- set_index_range({index},{size})." for index, size in ranges.items()]
        self.source = "\n".join([*sorted(set(lines)), str(self.program)])
        self.vocabularies = {index: list(SYMBOLS["e"]) for index in used if SIZE[index] == 5}
        for atom in self.atoms:
            if isinstance(atom, Tensor) and atom.keys and atom.name in self.constants:
                self.vocabularies[atom.name] = list(SYMBOLS["e"])

    def frame(self, rows):
        return pd.DataFrame(list(rows), columns=list(self.program.domains))

    def inputs(self, ids, rows):
        """What the layer is called with."""
        return ids

    def layer(self, adapt=None, **options):
        """A layer that has the case's weights."""
        layer = tp.TPrismLayer(
            source=self.source,
            goal=self.program.goal,
            index_ranges=self.ranges,
            vocabularies=self.vocabularies,
            tensors=self.constants,
            facts={name: pd.DataFrame(rows) for name, rows in self.program.facts.items()},
            semiring=self.semiring,
            limits=tp.Limits(tolerance=1e-9),
            dtype="float64",
            **options,
        )
        layer.adapt(self.frame(adapt or self.every), unproved="zero")
        self.assign(layer, self.weights)
        return layer

    def places(self, interpreter=None):
        """The trainable tensors and rows that the goals use: by text, a name and a place."""
        found = {
            compound(atom.name, ground(atom.keys, bindings)): (atom.name, row_of(atom, bindings))
            for atom, bindings in (interpreter or self.interpreter).atoms()
            if isinstance(atom, Tensor | Choice) and atom.name not in self.constants
        }
        return {text: at for text, at in found.items() if not at[1] or at[0] not in found}

    def assign(self, layer, weights):
        for text, (name, place) in self.places().items():
            layer.set_tensor(text, weights[name][place])

    def in_training(self, rows, weights=None, own=None):
        """The goals' values in training, each as a candidate for the row of `own` beside it."""
        return self.expected(rows, weights)

    def expected(self, rows, weights=None, interpreter=None):
        """The goals' values: sums, or best proofs. They are never logarithms."""
        weights, interpreter = weights or self.weights, interpreter or self.interpreter
        if "max" in self.semiring:
            proofs = interpreter.proofs(weights, 1, zeros=True)
            values = {goal: np.fmax.reduce(array, -1) for goal, (_, array) in proofs.items()}
        else:
            values = {goal: array for goal, (_, array) in interpreter.values(weights).items()}
        arrays = [values.get(("top", row), np.zeros(self.shape)) for row in rows]
        return np.reshape(arrays, (len(rows), *(self.shape or (1,))))
