"""How processes meet, agree and keep a checkpoint. Threads on loopback stand for them."""

import socket
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue

import numpy as np
import pytest
from cluster_machines import free_port

from keras_tprism.errors import TPrismError
from keras_tprism.training import checkpoint
from keras_tprism.training.checkpoint import Checkpoint, State
from keras_tprism.training.cluster import Cluster, meeting
from keras_tprism.training.cluster.peers import Peers
from keras_tprism.training.cluster.shared_loop import SharedCheckpoint, checkpoint_files


def each(function, items):
    """The result or the error of each call. They run at the same time."""
    with ThreadPoolExecutor(len(items)) as pool:
        calls = [pool.submit(function, item) for item in items]
    return [call.exception() or call.result() for call in calls]


def meet(*places):
    coordinator = f"127.0.0.1:{free_port()}"
    return each(lambda place: Cluster(coordinator, *place).meet(print), places)


@pytest.fixture
def three():
    """Their peers, their meetings, and the queue of each one's bad news."""
    meetings, news = meet((3, 0), (3, 1), (3, 2)), [SimpleQueue() for _ in range(3)]
    yield [Peers(n, 3, x.links, news[n].put) for n, x in enumerate(meetings)], meetings, news
    for link in meetings[0].links.values():
        link.close()


def test_all_get_every_value_and_part_quietly(three):
    peers, _, news = three
    assert each(lambda x: x.gather({"n": x.number}), peers) == [[{"n": n} for n in range(3)]] * 3
    assert each(lambda x: x.first(0.1 + x.number), peers) == [0.1] * 3
    peers[0].leave()
    assert all("finished too early" in str(x) for x in each(lambda x: x.gather(1), peers[1:]))
    assert all(queue.empty() for queue in news)


@pytest.mark.parametrize("lost", [0, 2])
@pytest.mark.parametrize("problem", [None, "The disk is full."])
def test_the_others_learn_who_stopped(three, lost, problem):
    peers, meetings, news = three
    if problem:
        peers[lost].leave(problem)
    else:
        peers[lost]._ended = True  # The killed say nothing.
        for link in meetings[lost].links.values():
            link.close()
    for n in {0, 1, 2} - {lost}:
        assert news[n].get(timeout=30).startswith(problem or f"Process {lost} was killed")


@pytest.mark.parametrize(
    ("places", "message"),
    [
        ([(3, 0), (3, 1), (3, 1)], "Two processes have the `process_id` 1"),
        ([(2, 0), (3, 1)], "Process 1 expects 3 processes, and process 0 expects 2"),
    ],
)
def test_all_are_told_of_a_wrong_place(places, message):
    assert all(isinstance(x, TPrismError) and message in str(x) for x in meet(*places))


def test_waiting_ends_with_who_is_missing(monkeypatch):
    monkeypatch.setattr(meeting, "SECONDS_TO_MEET", 0)
    assert "process 1 and process 2 had not connected" in str(meet((3, 0))[0])
    assert "Process 0 did not answer" in str(meet((3, 1))[0])


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        cluster = Cluster(f"127.0.0.1:{taken.getsockname()[1]}", 2, 0)
        with pytest.raises(TPrismError, match=r"Cannot listen at 127.0.0.1:\d+: Address already"):
            cluster.meet(print)


def test_a_health_check_of_the_port_is_no_process():
    port = free_port()

    def check(_):
        with socket.create_connection(("127.0.0.1", port)) as connection:
            connection.sendall(b"GET / HTTP/1.1\r\n\r\n")

    met = each(lambda n: Cluster(f"127.0.0.1:{port}", 2, n).meet(print if n else check), [0, 1])
    assert [list(x.links) for x in met] == [[1], [0]]
    met[0].links[1].close()
    met[1].links[0].close()


@pytest.mark.parametrize(
    ("host", "found", "expected"),
    [
        ("first", ["127.0.1.1"], None),
        ("first", ["127.0.1.1", "192.0.2.1"], "192.0.2.1"),
        ("localhost", ["127.0.0.1"], "127.0.0.1"),
        ("127.0.1.1", ["127.0.1.1"], "127.0.1.1"),
    ],
)
def test_every_interface_is_only_for_a_name_that_hides_its_address(
    monkeypatch, host, found, expected
):
    entries = [(socket.AF_INET, socket.SOCK_STREAM, 6, "", (address, 0)) for address in found]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: entries)
    assert meeting.listening_address(host) == expected


def state_after(epoch, number):
    return State([{"epoch": epoch, "seconds": epoch / 3}], 0, [np.array([epoch, number])])


@pytest.fixture
def saved(three, tmp_path, monkeypatch):
    """The checkpoints of three processes after epoch 1."""
    monkeypatch.setattr(checkpoint, "_WORK_TO_WRITING", 0)
    shared = [SharedCheckpoint(peers, tmp_path / "m.keras", "run", {}) for peers in three[0]]
    assert each(lambda n: shared[n].save(state_after(1, n), []), range(3)) == [None] * 3
    return shared


@pytest.mark.parametrize(
    ("stages", "epoch"),
    [(("new", None, "new"), 1), (("new", "new", "new"), 2), (("new", "kept", "new"), 2)],
)
def test_a_kill_between_two_writes_leaves_one_moment(saved, tmp_path, stages, epoch):
    for n, stage in enumerate(stages):
        if stage:
            path = checkpoint_files(tmp_path / "m.keras", n)[stage == "new"]
            Checkpoint(path, "run", {}).save(state_after(2, n), [])
    states = each(lambda x: x.restore([]), saved)
    assert [state.weights[0].tolist() for state in states] == [[epoch, n] for n in range(3)]
    assert not list(tmp_path.glob("*.new"))


def test_a_lost_part_is_an_error_that_spares_the_rest(saved):
    saved[1].path.unlink()
    assert all("Process 1 lacks its part" in str(x) for x in each(lambda x: x.restore([]), saved))
    assert [x.path.exists() for x in saved] == [True, False, True]


def test_all_keep_the_earlier_checkpoint_if_one_cannot_write(saved, tmp_path):
    saved[2]._new = tmp_path / "gone" / "new"
    with pytest.warns(UserWarning, match="Process 2: Cannot write") as caught:
        assert each(lambda n: saved[n].save(state_after(2, n), []), range(3)) == [None] * 3
    assert len(caught) == 3
    assert [x.history[-1]["epoch"] for x in each(lambda x: x.restore([]), saved)] == [1] * 3
