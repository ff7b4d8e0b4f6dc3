"""Rewrites a recording of PyTorch's kernels, so that it gives the same values for less work."""

from __future__ import annotations

import torch
from torch.fx import Graph, GraphModule, Node

aten = torch.ops.aten

# The kernels in which most gradients end, and their forms that are told where to write.
_WRITING = {
    aten.add.Tensor: aten.add.out,
    aten.mul.Tensor: aten.mul.out,
    aten.mm.default: aten.mm.out,
    aten.bmm.default: aten.bmm.out,
}


def streamline(kernels: GraphModule) -> None:
    """Its last result is a list of gradients. Afterwards it writes those into further arguments."""
    graph = kernels.graph
    for rewrite in (_drop_idle_views, _turn_products):
        rewrite(graph)
        graph.eliminate_dead_code()
    _write_into_arguments(graph)
    kernels.recompile()


def _drop_idle_views(graph: Graph) -> None:
    """Half the calls only view an array in another shape, and many end where they began."""
    for node in graph.nodes:
        source = node
        while getattr(source.target, "is_view", False) and _layout(node):
            source = source.args[0]
            if _layout(source) == _layout(node):
                node.replace_all_uses_with(source)
                break


def _layout(node: Node) -> tuple | None:
    x = node.meta.get("val")
    return (x.dtype, x.shape, x.stride(), x.storage_offset()) if torch.is_tensor(x) else None


def _turn_products(graph: Graph) -> None:
    """The candidates' gradient is the transpose of a product, and so slow to read by row.
    The product of the transposes has the same values, row after row."""
    output = next(reversed(graph.nodes))
    for node in output.all_input_nodes:
        if node.target is not aten.transpose.int or len(node.users) > 1:
            continue
        product, *axes = node.args
        if product.target is aten.bmm.default and {axis % 3 for axis in axes} == {1, 2}:
            with graph.inserting_before(node):
                left, right = (graph.call_function(node.target, (x, 1, 2)) for x in product.args)
                node.replace_all_uses_with(graph.call_function(product.target, (right, left)))


def _write_into_arguments(graph: Graph) -> None:
    """The caller can then have a table's gradients side by side, without a copy."""
    start = next(node for node in graph.nodes if node.op != "placeholder")
    output = next(reversed(graph.nodes))
    *results, gradients = output.args[0]
    output.args = (results,)
    for n, node in enumerate(gradients):
        with graph.inserting_before(start):
            place = graph.placeholder(f"place_{n}")
        if node.target in _WRITING:
            node.target, node.kwargs = _WRITING[node.target], {**node.kwargs, "out": place}
        else:
            with graph.inserting_before(output):
                graph.call_function(aten.copy_.default, (place, node))
