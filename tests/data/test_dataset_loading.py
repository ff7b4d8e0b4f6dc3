import http.server
import io
import tarfile
import threading
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

from keras_tprism import datasets
from keras_tprism.datasets import download
from keras_tprism.errors import DataError

FILES = {
    "wn18/wordnet-mlj12-train.txt": b"001\t_r\t002\n002\t_r\t003\n",
    "wn18/wordnet-mlj12-valid.txt": b"001\t_r\t003\n",
    "wn18/wordnet-mlj12-test.txt": b"003\t_r\t001\n",
}
PUBLISHED = dict(download.ARCHIVES)


def packed(files):
    """Makes a tar.gz file. Text in place of bytes is the target of a symbolic link."""
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode="w:gz") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            if isinstance(content, str):
                member.type, member.linkname, content = tarfile.SYMTYPE, content, b""
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return stream.getvalue()


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        self.send_response(self.server.status)
        self.end_headers()
        self.wfile.write(self.server.body)

    def log_message(self, *args):
        pass


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """An empty cache, and no real address to download from."""
    monkeypatch.delenv("KERAS_TPRISM_DATA", raising=False)
    monkeypatch.setenv("KERAS_TPRISM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(download, "ARCHIVES", {})
    return tmp_path / "cache"


@pytest.fixture
def server(cache, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.status, server.body = 0, 200, packed(FILES)
        url = f"http://127.0.0.1:{server.server_port}/wn18.tar.gz"
        download.ARCHIVES["wn18"] = PUBLISHED["wn18"]._replace(
            url=url, rows=(2, 1, 1), entities=3, relations=1
        )
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_downloads_once(server, cache):
    for name in ("wn18", "WN-18"):
        data = datasets.load(name)
        assert data.train.to_numpy().tolist() == [["001", "_r", "002"], ["002", "_r", "003"]]
        assert data.test.to_numpy().tolist() == [["003", "_r", "001"]]
    assert server.requests == 1
    assert [path.name for path in cache.iterdir()] == ["wn18"]


def test_downloads_at_the_same_time(server, cache):
    with ThreadPoolExecutor(4) as pool:
        assert [len(data.train) for data in pool.map(datasets.load, ["wn18"] * 4)] == [2] * 4
    assert [path.name for path in cache.iterdir()] == ["wn18"]


@pytest.mark.parametrize(
    ("status", "body", "message"),
    [
        (404, b"", "404"),
        (200, b"<html>Sign in</html>", "could not be opened"),
        (200, packed(FILES)[:120], ""),
        (200, packed(FILES | {"wn18/wordnet-mlj12-test.txt": "../x"}), "lacks wordnet-mlj12-test"),
        (200, packed(FILES | {"wn18/wordnet-mlj12-test.txt": b"1\t2\t_r\n"}), "and 2 relations"),
        (200, packed(FILES | {"big": bytes(20_000)}), "limit of 10,000 bytes"),
    ],
    ids=["absent", "a web page", "cut short", "a link", "wrong counts", "too large"],
)
def test_a_failed_download_leaves_nothing(server, cache, monkeypatch, status, body, message):
    monkeypatch.setattr(download, "MAX_BYTES", 10_000)
    server.status, server.body = status, body
    with pytest.raises(DataError, match=f"(?s)Could not download .*{message}.*KERAS_TPRISM_DATA"):
        datasets.load("wn18")
    assert not list(cache.iterdir())
    server.status, server.body = 200, packed(FILES)
    assert len(datasets.load("wn18").train) == 2


def test_a_full_disk_leaves_nothing(server, cache, monkeypatch):
    def refuse(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(download.os, "fsync", refuse)
    with pytest.raises(DataError, match="No space left"):
        datasets.load("wn18")
    assert not list(cache.iterdir())


def test_an_archive_cannot_write_outside_the_cache(server, tmp_path):
    strays = {"../../../up": b"x", str(tmp_path / "absolute"): b"x", "link": str(tmp_path)}
    server.body = packed(strays | {"link/through": b"x"} | FILES)
    datasets.load("wn18")
    written = {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*")}
    parts = {f"cache/wn18/{part}.tsv" for part in ("train", "valid", "test")}
    assert written == {"cache", "cache/wn18", *parts}


def test_a_damaged_cache_is_noticed(server, cache):
    datasets.load("wn18")
    (cache / "wn18" / "train.tsv").write_text("001\t_r\t002\n")
    with pytest.raises(DataError, match=r"cached copy of wn18 is damaged.*Delete"):
        datasets.load("wn18")


def test_the_data_folder_comes_first(server, tmp_path, monkeypatch):
    for name in ("wn18", "mine"):
        (tmp_path / name).mkdir()
        for part in ("train", "valid", "test"):
            (tmp_path / name / f"{part}.tsv").write_text(f"{name}\tin\t{part}\n")
    monkeypatch.setenv("KERAS_TPRISM_DATA", str(tmp_path))
    assert datasets.load("mine").valid.to_numpy().tolist() == [["mine", "in", "valid"]]
    assert datasets.load("wn18").test.to_numpy().tolist() == [["wn18", "in", "test"]]
    assert server.requests == 0
    with pytest.raises(DataError, match=r"geonames, mine, wn18.*Received: '\.\.'"):
        datasets.load("..")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["wn18", "wn18rr", "fb15k237"])
def test_the_counts_that_verify_a_download_are_right(shared_data, monkeypatch, name):
    monkeypatch.setenv("KERAS_TPRISM_DATA", str(shared_data))
    data = datasets.load(name)
    facts = pd.concat(data)
    assert tuple(map(len, data)) == PUBLISHED[name].rows
    assert pd.concat([facts["subject"], facts["object"]]).nunique() == PUBLISHED[name].entities
    assert facts["relation"].nunique() == PUBLISHED[name].relations


@pytest.mark.filterwarnings("error")
def test_geonames():
    data = datasets.load("geonames")
    facts = pd.concat(data)
    assert [len(part) for part in data] == [3102, 200, 200]
    assert not facts.duplicated().any()
    assert facts.stack().str.fullmatch("[a-z][a-z0-9_]*").all()
    assert set(facts.stack()) == set(data.train.stack())
    assert set(facts.query("subject == 'austria' and relation == 'borders'")["object"]) == {
        *("czechia", "germany", "hungary", "italy"),
        *("liechtenstein", "slovakia", "slovenia", "switzerland"),
    }
    kinds = [set(facts.query("relation == 'city_in'")["subject"])] + [
        set(facts[facts["relation"] == relation]["object"])
        for relation in ("city_in", "in_continent", "in_time_zone", "speaks", "uses_currency")
    ]
    assert sum(map(len, kinds)) == len(set().union(*kinds))


def test_a_local_data_set_may_have_any_format(saved, monkeypatch, tmp_path):
    saved('["a", "r", "b"]\n', "mine/train.jsonl")
    saved("<a> <r> <b> .\n", "mine/valid.nt")
    saved("r(a, b).\n", "mine/test.pl")
    monkeypatch.setenv("KERAS_TPRISM_DATA", str(tmp_path))
    assert [part.to_numpy().tolist() for part in datasets.load("mine")] == [[["a", "r", "b"]]] * 3
    saved("[]", "mine/test.json")
    with pytest.raises(DataError, match="several files called test"):
        datasets.load("mine")
