import gzip

import pytest

from keras_tprism.data import text
from keras_tprism.data.text import read_text
from keras_tprism.errors import DataError

SAMPLE = "city(zürich).\ncity('Москва').\ncity('東京').\n"


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_in_small_blocks(saved, monkeypatch, encoding, ending, mark):
    path = saved((mark + SAMPLE.replace("\n", ending)).encode(encoding))
    assert read_text(path) == SAMPLE
    monkeypatch.setattr(text, "BLOCK_BYTES", 9)
    assert read_text(path) == SAMPLE


def test_western_code_page_is_read_with_a_warning(saved):
    content = "a\nSão Tomé, Conceição, £5, Œuvre\n"
    with pytest.warns(UnicodeWarning, match="line 2 has 'São'"):
        assert read_text(saved(content.encode("cp1252"))) == content


@pytest.mark.parametrize(
    ("word", "page"), [("Москва", "cp1251"), ("Łódź", "cp1250"), ("東京都", "cp932")]
)
def test_other_code_pages_must_be_named(saved, word, page):
    path = saved(f"a\r\n{word}\r\n".encode(page))
    with pytest.raises(DataError, match=f"line 2: .*'{word}' in {page}.*encoding=") as caught:
        read_text(path)
    assert caught.value.row == 2
    assert read_text(path, page) == f"a\n{word}\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("é\nb\n".encode() + b"caf\xe9\n", "line 3: .* not valid utf-8"),
        (b"a long first line\n" * 9 + b"\x00", "line 10: found a NUL"),
        (gzip.compress(SAMPLE.encode(), mtime=0)[:-9], "cut short"),
    ],
)
def test_damage(saved, content, message):
    with pytest.raises(DataError, match=message):
        read_text(saved(content))


def test_missing_file_and_unknown_encoding(saved, tmp_path):
    with pytest.raises(DataError, match="No such file"):
        read_text(tmp_path / "absent.pl")
    with pytest.raises(DataError, match="Received: 'klingon'"):
        read_text(saved(b"a"), "klingon")
