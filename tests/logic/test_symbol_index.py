import random

from keras_tprism.logic.symbol_index import SymbolIndex
from keras_tprism.logic.terms import Struct

PRIME = 2**61 - 1  # Python hashes integers modulo this, and -1 as -2.


def test_finds_what_a_dict_finds_even_where_hashes_collide():
    pool = [-1, -2, 0, PRIME, 2 * PRIME, 3 * PRIME, 1.5, "1.5", (), ("a", "b"), Struct("f", ("a",))]
    pool += [(-1,), (-2,), *(f"e{n}" for n in range(5000))]
    rng = random.Random(0)
    for count in (0, 1, 2500, 2500, 2500, len(pool)):
        symbols, asked = rng.sample(pool, count), rng.sample(pool, len(pool)) + pool
        ids = {symbol: n for n, symbol in enumerate(symbols)}
        assert SymbolIndex(symbols).find(asked).tolist() == [ids.get(x, -1) for x in asked]
