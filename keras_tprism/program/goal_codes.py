"""The integers that stand for structural goals in encoded rows.

A code is a hash of the goal's text, and not its place in the layer. Two copies of a layer, such as
one saved and loaded, meet new goals in different orders, and must not take one goal for another.
"""

from __future__ import annotations

import zlib
from collections.abc import Sequence

import numpy as np

from keras_tprism.logic.graph import Ints

_HASHED = 2**24 - 1  # float32 holds these exactly.


def with_codes(codes: Ints, texts: Sequence[str]) -> Ints:
    """The codes, followed by one for each new goal."""
    taken, new = set(codes.tolist()), []
    for text in texts:
        code = zlib.crc32(text.encode("utf-8", "surrogatepass")) % _HASHED
        if len(taken) > _HASHED // 2:
            code = _HASHED + len(taken)
        while code in taken:
            code = (code + 1) % _HASHED
        taken.add(code)
        new.append(code)
    return np.append(codes, np.array(new, np.int64))
