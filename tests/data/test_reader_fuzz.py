import bz2
import csv
import gzip
import io
import lzma
import random
from pathlib import Path

import pandas as pd
import pytest

from keras_tprism.data import read_triples
from keras_tprism.errors import DataError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::UnicodeWarning")

PIECES = ["NA", "007", "1.10", "é", "東", '"', "'", ",", ";", " ", "#a", "\\", "=", "|", "x", "%"]


def random_name(rng):
    return "".join(rng.choices(PIECES, k=rng.randint(1, 4))).strip() or "x"


def test_random_tables_come_back_unchanged(tmp_path):
    rng, path = random.Random(0), tmp_path / "facts"
    for _ in range(300):
        table = [[random_name(rng) for _ in range(3)] for _ in range(rng.randint(1, 6))]
        stream = io.StringIO()
        ending = rng.choice(["\n", "\r\n", "\r"])
        writer = csv.writer(stream, delimiter=rng.choice(",;\t| "), lineterminator=ending)
        writer.writerows([["head", "relation", "tail"], *table])
        content = stream.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-32"]))
        path.write_bytes(gzip.compress(content) if rng.random() < 0.2 else content)
        assert read_triples(path).to_numpy().tolist() == table, stream.getvalue()


def test_damaged_files_give_triples_or_a_data_error(tmp_path):
    rng, path = random.Random(1), tmp_path / "facts"
    frame, workbook = pd.DataFrame([["a", "r", "b"]] * 2, columns=list("hrt")), io.BytesIO()
    frame.to_excel(workbook, index=False)
    originals = [
        b"a\tr\tb\nc\tr\td\n",
        b'Title\nhead,relation,tail,n\n"a,b",r,c,1\nd,r,"e""",2\n',
        b'a r "b c"\nd r e\n',
        b"% c\nrel(a, r, 'b\\x41\\').\nlikes(1.5, \"d\").\n",
        b'<a> <r> "b\\u00e9"@en .\n_:c <r> <d> .\n',
        "a;r;é\r\nc;r;d\r\n".encode("utf-16"),
        gzip.compress(b"a\tr\tb\n" * 5),
        b'[{"h": "a", "r": "b", "t": 1},\n{"h": "c", "r": "d", "t": "\\u00e9"}]',
        b"('a', 'r', 'b\\x41')\n(1, 2, 3)\n",
        b'@prefix : <x:> .\n:a :r [ :s "b" ], :c .\n',
        bz2.compress(b"a\tr\tb\n"),
        lzma.compress(b"a\tr\tb\n"),
        (Path(__file__).parent / "cases" / "facts.zip").read_bytes(),
        frame.to_parquet(),
        workbook.getvalue(),
    ]
    outcomes = set()
    for _ in range(1500):
        content = bytearray(rng.choice(originals))
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(content) + 1)
            noise = rng.choices(b"\t\n\r ,;\"'#\\().<>\x00\xe9\xffx", k=rng.randint(0, 2))
            content[at : at + rng.randint(0, 3)] = noise
        path.write_bytes(content)
        try:
            result = read_triples(path)
        except DataError as error:
            assert str(error).startswith(str(path))
            outcomes.add("refused")
        else:
            assert result.shape[1] == 3 and all(map(all, result.to_numpy())), content
            outcomes.add("read")
    assert outcomes == {"read", "refused"}
