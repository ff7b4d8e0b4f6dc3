"""Finds the models that a goal adds up, where they cannot share one way of training.

Embeddings need many cheap passes over the rows, and a network over facts few costly ones. Trained
together, the embeddings would also learn each row by heart and leave the network nothing to do.
"""

from __future__ import annotations

from dataclasses import dataclass

from keras_tprism.equations.join_graph import JoinBody, Node, nodes_of
from keras_tprism.logic import terms
from keras_tprism.program import CompiledProgram


@dataclass(frozen=True)
class Part:
    """A subgoal that has all the goal's variables.

    Args:
        weights: The names of its weights, which no other part has.
        shares: The weights that the goal's clause multiplies it by.
    """

    goal: str
    joins: bool
    weights: frozenset[str]
    shares: frozenset[str]


def parts_of(program: CompiledProgram) -> list[Part]:
    """Empty unless there are two kinds: without facts, and with facts and operators."""
    equations = program.equations
    if not equations.graph.joins or set(program.goal.roles) != {"lookup"}:
        return []
    bodies = [body for body in nodes_of(equations)[equations.roots[0]].bodies if body.calls]
    parts = [_part(program, body) for body in bodies]
    found = [part for part in parts if part is not None]
    weights = [name for part in found for name in (*part.weights, *part.shares)]
    networks = [x for body in bodies if not body.pure for x in _below(body.calls[0].node)]
    mixed = any(body.pure for body in bodies) and any(x.product.rule.operators for x in networks)
    return found if mixed and found == parts and len(set(weights)) == len(weights) else []


def _part(program: CompiledProgram, body: JoinBody) -> Part | None:
    call, found = body.calls[0], dict[str, terms.Term]()
    if not body.simple or body.calls[1:] or body.product.rule.operators or call.node.kind.indices:
        return None
    if not terms.match(
        terms.parse(body.product.rule.clause.head), terms.parse(program.goal.text), found
    ):
        return None
    goal = terms.substitute(
        terms.parse(call.atom.text), {terms.Var(x): y for x, y in found.items()}
    )
    variables = [x.name for x in terms.subterms(goal) if isinstance(x, terms.Var)]
    weights = frozenset().union(*(_weights(program, x) for x in _below(call.node)))
    if variables != list(program.goal.variables) or not weights:
        return None
    return Part(terms.show(goal), not body.pure, weights, _weights(program, body))


def _below(node: Node) -> list[JoinBody]:
    nodes = [node]
    for each in nodes:
        nodes += {call.node for body in each.bodies for call in body.calls}.difference(nodes)
    return [body for each in nodes for body in each.bodies]


def _weights(program: CompiledProgram, body: JoinBody) -> frozenset[str]:
    names = (factor.name for factor in body.product.factors if factor.kind == "tensor")
    return frozenset(name for name in names if not program.layout.tensors[name].constant)
