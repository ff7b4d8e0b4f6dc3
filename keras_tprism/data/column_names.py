"""The names that people give to the columns of subject, relation and object."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

# For each role, the names that settle it, then those that count only if no earlier one is there.
_NAMES = (
    ("subject head", "s h subj source src from lhs entity entity1 e1 node1 start"),
    (
        "relation predicate",
        "p r rel pred relationship property attribute edge type label verb",
        "interaction metaedge",
    ),
    ("object tail", "o t obj target dst destination to rhs value entity2 e2 node2 end"),
)
_ROLE_OF = {
    name: (role, rank)
    for role, ranks in enumerate(_NAMES)
    for rank, names in enumerate(ranks)
    for name in names.split()
}
_NEO4J = re.compile(r"\w*:(START_ID|END_ID|TYPE)(\(.*\))?")
_TYPE = re.compile(r":(token|token_seq|float|string|str|int|long)$")


class Known(NamedTuple):
    """A column with a known name. The role is 0, 1 or 2, and a lower rank is surer."""

    role: int
    rank: int
    position: int


def known_roles(cells: Sequence[str]) -> list[Known]:
    """Returns the cells that name a role. `head_id` ranks below `head`."""
    found = []
    for position, cell in enumerate(cells):
        if neo4j := _NEO4J.fullmatch(cell):
            found.append(Known(("START_ID", "TYPE", "END_ID").index(neo4j[1]), 0, position))
            continue
        name = re.sub(r"[\W_]", "", _TYPE.sub("", cell.casefold()))
        stem = re.sub("(id|idx|index|name|label|entity|node|type|uri|iri)$", "", name)
        if name in _ROLE_OF:
            found.append(Known(*_ROLE_OF[name], position))
        elif stem in _ROLE_OF and len(stem) > 2:
            rank = 3 if name.endswith(("idx", "index", "uri", "iri")) else 2
            found.append(Known(_ROLE_OF[stem][0], rank, position))
    return found


def role_positions(names: Sequence[str]) -> dict[int, int]:
    """Maps each role that is named to the position of its surest name."""
    return {role: position for role, _, position in sorted(known_roles(names), reverse=True)}


def role_order(names: Iterable[Hashable]) -> list[int] | None:
    """Returns the positions of the subject, relation and object among three column names.

    Two names must each name a role, as in a file's header. The third names the last role or none.
    Otherwise, and for any other number of names, the result is `None`.

    Example:

    ```python
    assert role_order(["head", "tail", "relation"]) == [0, 2, 1]
    assert role_order(["x", "y", "z"]) is None
    ```
    """
    cells = [str(name) for name in names]
    placed = role_positions(cells)
    if len(cells) != 3 or len(placed) < max(len(known_roles(cells)), 2):
        return None
    return [placed.get(role, 3 - sum(placed.values())) for role in range(3)]


def may_be_a_label(name: str) -> bool:
    """Whether a column could say which rows are true. An index or an id does not."""
    return not re.fullmatch(r"|unnamed: \d+|(.* )?(id|idx|index)|row", plain(name))


def plain(name: str) -> str:
    """Returns a name in lower case, with single spaces for hyphens and underscores."""
    return re.sub(r"[\s_-]+", " ", name.casefold()).strip()
