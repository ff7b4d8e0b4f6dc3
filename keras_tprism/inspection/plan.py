"""The plan of joins and contractions, as recorded from a real call."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from keras import ops

from keras_tprism.equations.contraction_order import Step
from keras_tprism.errors import DataError, require_count
from keras_tprism.inspection.text import is_written
from keras_tprism.runtime.batch import JoinLog, Opening, PlanLog
from keras_tprism.runtime.executable import Executable
from keras_tprism.runtime.operands import CANDIDATE, Operand

_USUAL_LENGTH = 8  # For an axis of size None.
_ONE_GOAL = (
    "Joins are costed for one goal, of the first symbols. Others cost as their facts decide."
)


@dataclass(frozen=True, repr=False)
class Plan:
    """`clauses` pairs each clause's head with its steps, in the order in which they run.

    `fallback` names the clause for which facts are searched by Prolog and not joined, if they are.
    `joins` has the bodies that join several goals, each as a clause with those in the order taken.
    `one_goal` says that facts are joined, where a batch of copies of one goal costs as that does.
    """

    clauses: list[tuple[str, list[Step]]]
    fallback: str | None = None
    joins: list[str] = field(default_factory=list)
    one_goal: bool = False

    @classmethod
    def of(
        cls, executable: Executable, variable: str | None, rows: int, candidates: int | None
    ) -> Plan:
        require_count("rows", rows)
        require_count("candidates", candidates or 1)
        evaluator, compiled = executable.evaluator, executable.program
        goal, opening = compiled.goal, None
        if variable is not None:
            slot = compiled.slot_of(variable, "lookup")
            count = compiled.vocabulary(slot)[1] or 1
            chosen = ops.arange(candidates or count, dtype="int32") % count
            opening = Opening(
                slot, Operand(chosen, (CANDIDATE,)), whole=candidates in (None, count)
            )
        if set(compiled.inputs) != set(goal.slots("dense")):
            raise DataError(
                "The plan depends on the dense inputs' shapes. Call the layer once first."
            )
        ids = {slot: ops.zeros(rows, "int32") for slot in goal.columns}
        for slot in goal.slots("structural"):
            ids[slot] = ops.convert_to_tensor(np.arange(rows) % len(compiled.goals), "int32")
        shapes = {x: [n or _USUAL_LENGTH for n in shape] for x, shape in compiled.inputs.items()}
        inputs = {slot: ops.zeros((rows, *shape)) for slot, shape in shapes.items()}
        log, joins = PlanLog(), JoinLog()
        batch = replace(executable.batch(rows, ids, inputs), plans=log, joins=joins)
        evaluator.start(batch).output(executable.ring, opening)
        # A recursive clause is run for each round and then for all of them, which is what counts.
        last = {id(product): n for n, (product, _) in enumerate(log)}
        kept = [x for n, x in enumerate(log) if not evaluator.in_rounds or last[id(x[0])] == n]
        clauses = [(x.rule.clause.head, steps) for x, steps in kept]
        return cls(clauses, compiled.fallback, _as_clauses(joins), bool(compiled.equations.facts))

    @property
    def cost(self) -> int:
        """The multiplications in all."""
        return sum(step.cost for _, steps in self.clauses for step in steps if len(step.inputs) > 1)

    @property
    def largest(self) -> int:
        """The entries of the largest result."""
        return max((step.size for _, steps in self.clauses for step in steps), default=0)

    def __repr__(self) -> str:
        def shown(labels: tuple[str, ...]) -> str:
            return "[" + ",".join(label.lstrip("@$") for label in labels) + "]"

        lines = [f"The facts are searched, and not joined: {self.fallback}"] * bool(self.fallback)
        lines += ["Goals are joined in this order:"] * bool(self.joins)
        lines += [f"  {clause}" for clause in self.joins]
        lines += [_ONE_GOAL] * self.one_goal
        for head, steps in self.clauses:
            work = [step for step in steps if step.inputs != (step.output,)]
            lines += [head] * bool(work)
            for step in work:
                sign = " * " if step.positions else " + "
                text = f"{sign.join(map(shown, step.inputs))} -> {shown(step.output)}"
                lines.append(f"  {text:<52} cost {step.cost:>14,}  size {step.size:>12,}")
        return "\n".join(
            [*lines, f"{self.cost:,} multiplications; largest result {self.largest:,}"]
        )


def _as_clauses(joins: JoinLog) -> list[str]:
    """Each order once, however many values of a counter it serves."""
    clauses = []
    for product, order in sorted(joins, key=lambda pair: pair[0].rule.clause.order):
        atoms = [x.atom for x in order if is_written(x.atom.text)]
        if len(atoms) > 1:
            clauses.append(f"{product.rule.clause.head} :- {', '.join(x.text for x in atoms)}.")
    return list(dict.fromkeys(clauses))
