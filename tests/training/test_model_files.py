"""`tp.save_model` and `tp.load_model`."""

import signal
import zipfile

import keras
import pandas as pd
import pytest

import keras_tprism as tp


@pytest.fixture(scope="module")
def model():
    layer = tp.TPrismLayer("distmult.pl", index_ranges={"i": 4096})
    layer.adapt(pd.DataFrame([["a", "r", "b"], ["c", "r", "d"]]))
    return keras.Sequential([keras.Input((3,), dtype="int32"), layer])


@pytest.fixture
def path(model, tmp_path):
    tp.save_model(model, tmp_path / "m.keras")
    return tmp_path / "m.keras"


@pytest.mark.parametrize("share", [0.01, 0.5, 0.999])
def test_a_write_that_runs_out_of_room_leaves_the_earlier_model(model, path, share):
    resource = pytest.importorskip("resource")
    earlier, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(len(earlier) * share), limits[1]))
    try:
        with pytest.raises(tp.TPrismError, match=r"Cannot write .*m\.keras"):
            tp.save_model(model, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert path.read_bytes() == earlier
    assert list(path.parent.iterdir()) == [path]


def test_saving_follows_a_link_and_clears_what_a_kill_left(model, path):
    (link := path.with_name("link.keras")).symlink_to(path)
    path.with_name(".m.keras.partial-x").mkdir()
    path.write_text("earlier")
    tp.save_model(model, link)
    assert link.is_symlink()
    assert sorted(path.parent.iterdir()) == [link, path]
    assert (tp.load_model(path).get_weights()[0] == model.get_weights()[0]).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data[: len(data) // 2], "truncated"),
        (lambda data: b"", "truncated"),
        (lambda data: data[:-9000] + bytes([data[-9000] ^ 1]) + data[-8999:], "checksum"),
    ],
)
def test_a_damaged_file_is_refused(path, change, message):
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(tp.TPrismError, match=message):
        tp.load_model(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'"format_version": 5', b'"format_version": 99', "format version 99"),
        (b'"compiled": "', b'"compiled": "!', "program stored in this model is damaged"),
        (b'"layers"', b'"layers', "it was altered"),
    ],
)
def test_an_edited_config_gets_a_short_error(path, old, new, message):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["config.json"] = members["config.json"].replace(old, new)
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    with pytest.raises(tp.TPrismError, match=message) as raised:
        tp.load_model(path)
    assert len(str(raised.value)) < 600
