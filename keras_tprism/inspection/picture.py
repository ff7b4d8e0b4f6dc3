"""A picture of an explanation graph: SVG that needs no other program, and Graphviz source."""

from __future__ import annotations

import json
import os
from collections import defaultdict
from dataclasses import dataclass
from html import escape
from pathlib import Path

import numpy as np

from keras_tprism.equations.ordering import structure_of
from keras_tprism.errors import DataError
from keras_tprism.inspection.text import ground_body, with_variables
from keras_tprism.logic.graph import Rule
from keras_tprism.prolog import Source

_MAX_BOXES = 150
_CHARACTER, _LINE, _GAP, _DROP = 7.3, 15, 18, 46


@dataclass(frozen=True)
class _Box:
    lines: tuple[str, ...]
    is_goal: bool

    @property
    def width(self) -> float:
        return max(map(len, self.lines)) * _CHARACTER + 16

    @property
    def height(self) -> float:
        return len(self.lines) * _LINE + 10


@dataclass(frozen=True)
class Picture:
    """Rounded boxes are goals. Each is the sum of the square boxes below it, which are products.

    It needs no weights, so it also has the instances that `top/3` may leave out.
    It shows itself in a notebook. A large graph is cut off, nearest the goal first.
    """

    boxes: list[_Box]
    arrows: list[tuple[int, int]]
    left_out: int

    @classmethod
    def of(cls, source: Source, goal: str) -> Picture:
        answer = source.search(goal, labels=True)
        if not len(answer.roots) or answer.roots[0] < 0:
            raise DataError(
                f"The goal {goal} has no proof, or a variable that the program inspects. Give such "
                "a variable a value in the goal that is drawn."
            )
        graph, names = answer.graph, answer.goal.variables
        instances = defaultdict(list)
        for instance, head in enumerate(graph.heads.tolist()):
            if not graph.labels[head].startswith("'$rivals"):
                instances[head].append(instance)
        queue, numbers = [int(answer.roots[0])], {int(answer.roots[0]): 0}
        boxes, arrows, drawn = [_Box((_short(graph.labels[queue[0]], names),), True)], [], 0
        for node in queue:
            for instance in instances[node]:
                if len(boxes) >= _MAX_BOXES:
                    break
                body = ground_body(graph, instance, names) or ("true",)
                lines = tuple(_short(text, names) for text in body)
                boxes.append(_Box(lines, False))
                arrows.append((numbers[node], product := len(boxes) - 1))
                drawn += 1
                for offset in _drawn_children(graph.rules[graph.rule_ids[instance]]):
                    child = int(graph.operands[graph.starts[instance] + offset])
                    if child not in numbers:
                        numbers[child] = len(boxes)
                        boxes.append(_Box((_short(graph.labels[child], names),), True))
                        queue.append(child)
                    arrows.append((product, numbers[child]))
        return cls(boxes, arrows, sum(map(len, instances.values())) - drawn)

    @property
    def dot(self) -> str:
        """Graphviz source."""
        lines = ["digraph explanation {", '  node [shape=box, fontname="monospace"];']
        for n, box in enumerate(self.boxes):
            label = json.dumps("\n".join(box.lines), ensure_ascii=False)
            lines.append(f"  {n} [label={label}{', style=rounded' * box.is_goal}];")
        return "\n".join([*lines, *(f"  {a} -> {b};" for a, b in self.arrows), "}"])

    def _places(self) -> tuple[dict[int, tuple[float, float]], float, float]:
        """The top centre of each box, and the picture's size. Callers stand above callees."""
        sources, targets = np.array(self.arrows, np.int64).reshape(-1, 2).T
        components = structure_of(sources, targets, len(self.boxes)).components
        forward = [(a, b) for a, b in self.arrows if a < b or components[a] != components[b]]
        upper, lower = np.array(forward, np.int64).reshape(-1, 2).T
        above = structure_of(lower, upper, len(self.boxes))
        rows = defaultdict(list)
        for n, depth in enumerate(above.levels[above.components].tolist()):
            rows[depth].append(n)
        widths = {d: sum(self.boxes[n].width + _GAP for n in row) + _GAP for d, row in rows.items()}
        places: dict[int, tuple[float, float]] = {}
        width, y = max(*widths.values(), 320), float(_GAP)
        for depth, row in sorted(rows.items()):
            callers = {n: [places[a][0] for a, b in forward if b == n] or [0] for n in row}
            x = (width - widths[depth]) / 2 + _GAP
            for n in sorted(row, key=lambda n: sum(callers[n]) / len(callers[n])):
                places[n] = (x + self.boxes[n].width / 2, y)
                x += self.boxes[n].width + _GAP
            y += max(self.boxes[n].height for n in row) + _DROP
        return places, width, y

    @property
    def svg(self) -> str:
        places, width, height = self._places()
        parts = [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{width:.0f}" height="{height:.0f}" '
            f'viewBox="0 0 {width:.0f} {height:.0f}" font-family="monospace" font-size="12" '
            'text-anchor="middle"><rect width="100%" height="100%" fill="white"/>',
            '<marker id="tip" markerWidth="8" markerHeight="8" refX="8" refY="4" orient="auto">'
            '<path d="M0,0L8,4L0,8z" fill="#666"/></marker>',
        ]
        for a, b in self.arrows:
            (x1, y1), (x2, y2) = places[a], places[b]
            y1 += self.boxes[a].height
            bend, side = (_DROP / 2, 0) if y2 > y1 else (_DROP, self.boxes[a].width)
            parts.append(
                f'<path d="M{x1:.0f},{y1:.0f}C{x1 + side:.0f},{y1 + bend:.0f} {x2 + side:.0f},'
                f'{y2 - bend:.0f} {x2:.0f},{y2:.0f}" fill="none" stroke="#666" '
                'marker-end="url(#tip)"/>'
            )
        for n, box in enumerate(self.boxes):
            x, y = places[n]
            style = 'rx="11" fill="#dbe9f8"' if box.is_goal else 'fill="#f6f6f6"'
            parts.append(
                f'<rect x="{x - box.width / 2:.0f}" y="{y:.0f}" width="{box.width:.0f}" '
                f'height="{box.height:.0f}" {style} stroke="#666"/>'
            )
            parts += [
                f'<text x="{x:.0f}" y="{y + (row + 1) * _LINE + 1:.0f}">{escape(line)}</text>'
                for row, line in enumerate(box.lines)
            ]
        if self.left_out:
            note = f"and {self.left_out:,} more clause instances"
            parts.append(f'<text x="{width / 2:.0f}" y="{height - _GAP:.0f}">{note}</text>')
        return "\n".join([*parts, "</svg>"])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a `.svg` or `.dot` file."""
        suffix = Path(path).suffix.lower()
        if suffix not in (".svg", ".dot"):
            raise ValueError(f"A picture is saved as .svg or .dot. Received: {os.fspath(path)!r}")
        Path(path).write_text(self.svg if suffix == ".svg" else self.dot, "utf-8")

    def _repr_svg_(self) -> str:
        return self.svg

    def __repr__(self) -> str:
        return f"<Picture of {len(self.boxes)} boxes: use .svg, .dot or .save(path)>"


def _drawn_children(rule: Rule) -> list[int]:
    pairs = zip(rule.atoms, rule.offsets, strict=False)
    return [offset for atom, offset in pairs if atom.kind == "subgoal" and atom.use != "rivals"]


def _short(text: str, variables: tuple[str, ...]) -> str:
    text = with_variables(text, variables)
    return text if len(text) <= 48 else text[:47] + "…"
