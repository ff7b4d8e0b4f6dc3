"""What a compiled program tells of itself that bears on how to train it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from keras import ops

from keras_tprism.equations.form import Equations, Factor, Layout, Tensor
from keras_tprism.equations.join_order import reaches
from keras_tprism.errors import ProgramError
from keras_tprism.layer import TPrismLayer
from keras_tprism.program.roles import Triple
from keras_tprism.runtime.batch import Opening, PlanLog
from keras_tprism.runtime.operands import CANDIDATE, INSTANCE, ROW, Operand
from keras_tprism.runtime.operators import dropout_rate

SUM_OF_PRODUCTS = (
    "a score that is a sum of products of embeddings, with a subject, a relation and an object"
)
_ROWS, _CANDIDATES = 16, 64
_MOST_PARTS = 8  # Those of an octonion.
_ENTRY_WORK = 32  # An entry that goes through memory costs about so many in a matrix product.


@dataclass(frozen=True)
class ProgramProfile:
    """A program as training sees it.

    Args:
        answers: The goal variables that are predicted, the object last.
        triple: The columns of subject, relation and object.
        labelled: Whether the program itself scores every answer.
        invertible: Whether its relations can have inverses.
        multilinear: Whether a score is a sum of products, with no operator but dropout.
        degree: The most rows of trainable tables that one term multiplies.
        tables: The trainable tables that have no constraint.
        complex_axis: -2 if the rows of those all have one shape, which is a few parts of a vector,
            such as the real and the imaginary.
        work_a_pair: The cost of scoring one more candidate for a row, in multiplications.
        entries_a_pair: The entries that this adds to the largest array.
        entries_a_row: The entries of the largest array for a row, without candidates.
        network: Whether it joins facts and is not multilinear: a neural network over the graph.
        shapes: Of each weight without a constraint. Of a table, that of one row.
        longest_key: The most symbols that a key of a table has.
        work_a_row: Of a network, the entries that its joins compute for a training row.
        relation: The relation's variable, if it is as cheap to rank as the answers are.
        relations: How many values it has in the training rows.
        loops: Whether more than a few training rows have their subject as their object.
    """

    answers: tuple[str, ...]
    triple: Triple
    labelled: bool
    invertible: bool
    multilinear: bool
    degree: int
    tables: tuple[str, ...]
    complex_axis: int | None
    work_a_pair: float
    entries_a_pair: float
    entries_a_row: float
    network: bool
    shapes: Mapping[str, tuple[int, ...]]
    longest_key: int
    relation: str | None
    work_a_row: float = 0.0
    relations: int = 0
    loops: bool = False

    @classmethod
    def of(cls, layer: TPrismLayer) -> ProgramProfile:
        """Reads them from an adapted layer."""
        roles, answers = layer.roles, _answers(layer)
        labelled = roles[answers[-1]] == "label"
        plan = layer.plan(None if labelled else answers[-1], _ROWS, _CANDIDATES)
        steps = [step for _, own in plan.clauses for step in own]
        by_row = [step for step in steps if {ROW, INSTANCE} & set(step.output)]
        crossed = [step for step in by_row if CANDIDATE in step.output]
        pairs = _ROWS * _CANDIDATES
        equations, layout = layer.program.equations, layer.program.layout
        tables = [x for x in layout.tensors.values() if x.keys and not x.constant]
        operators = [x for rule in equations.graph.rules for x in rule.operators]
        widths = [x.size for x in by_row if CANDIDATE not in x.output]
        multilinear = all(dropout_rate(x) is not None for x in operators)
        linear = multilinear and not any(rule.construct for rule in equations.graph.rules)
        weights = [x for x in layout.tensors.values() if not (x.constant or x.constraint)]
        plain = [x for x in tables if x.constraint is None]
        triple = layer.program.triple
        lookups = len(roles) > 2 and all(list(roles.values())[n] == "lookup" for n in triple)
        return cls(
            answers,
            triple,
            labelled,
            invertible=lookups and triple.invertible,
            multilinear=multilinear,
            degree=_degree(equations, {x.name for x in tables}),
            tables=tuple(x.name for x in plain),
            complex_axis=_complex_axis(layout, plain),
            work_a_pair=max(1, sum(x.cost + _ENTRY_WORK * x.size for x in crossed) / pairs),
            entries_a_pair=max([pairs, *(x.size for x in crossed)]) / pairs,
            entries_a_row=max([_ROWS, *widths]) / _ROWS,
            network=not (linear or labelled) and reaches(equations, list(roles).index(answers[-1])),
            shapes={x.name: layout.shape(x.axes[x.keys :]) for x in weights},
            longest_key=longest_key(layout),
            relation=list(roles)[triple.relation]
            if lookups and linear and not (labelled or equations.graph.joins)
            else None,
        )


def longest_key(layout: Layout) -> int:
    weights = (x for x in layout.tensors.values() if not x.constant)
    return max([1, *(n for x in weights for n in layout.shape(x.axes[: x.keys]))])


def joined_work(layer: TPrismLayer, rows: np.ndarray, answer: str) -> float:
    """Counts on real rows, since the work depends on the degrees of the nodes that they reach."""
    executable, log, rows = layer.executable(), PlanLog(), rows[:_ROWS]
    slot = executable.program.slot_of(answer, "lookup")
    candidates = ops.arange(executable.program.vocabulary(slot)[1], dtype="int32")
    opening = Opening(slot, Operand(candidates, (CANDIDATE,)), whole=True)
    for some in np.array_split(rows, 4):
        ids = executable.encoded_rows.checked(ops.convert_to_tensor(some))[0]
        batch = replace(executable.batch(len(some), ids, {}), training=True, seed=0, plans=log)
        executable.start(batch).output(executable.ring, opening)
    steps = (step for _, own in log for step in own if INSTANCE in step.output)
    return sum(step.size + step.cost / _ENTRY_WORK for step in steps) / len(rows)


def _complex_axis(layout: Layout, tables: Sequence[Tensor]) -> int | None:
    """N3 on each part by itself would favour numbers whose parts are equal."""
    shape, *others = {layout.shape(x.axes[x.keys :]) for x in tables} or [()]
    return -2 if not others and len(shape) == 2 and shape[0] <= _MOST_PARTS else None


def _degree(equations: Equations, tables: set[str]) -> int:
    degrees = [0] * len(equations.kinds)

    def of(factor: Factor) -> int:
        return degrees[factor.number] if factor.kind == "subgoal" else factor.source in tables

    for n, kind in enumerate(equations.kinds):  # A subgoal's kind comes before its caller's.
        degrees[n] = max(sum(map(of, product.factors)) for product in kind.products)
    return max(degrees, default=0)


def _answers(layer: TPrismLayer) -> tuple[str, ...]:
    roles = layer.roles
    names = list(roles)
    labels = [name for name in names if roles[name] == "label"]
    if labels and layer.program.equations.root_kind and not layer.program.equations.root_kind.axes:
        raise ProgramError(
            f"the program never uses argument {names.index(labels[-1]) + 1} of {layer.goal}. That "
            "makes it a label, but the goal has no free index with a score for each of its "
            "values. Use it in a clause, or drop it from the goal and from the rows."
        )
    if labels:
        return (labels[-1],)
    ends = dict.fromkeys(names[n] for n in layer.program.triple.ends)
    answers = tuple(name for name in ends if roles[name] == "lookup")
    if not answers:
        raise ProgramError(
            f"the program inspects {' and '.join(ends)} of {layer.goal}, so rivals cannot be "
            "sampled. Let the subject or object be only a key of tensors, or train a TPrismLayer "
            "on labelled goals."
        )
    return answers
