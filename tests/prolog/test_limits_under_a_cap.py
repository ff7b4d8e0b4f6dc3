"""Each limit must refuse a runaway program before a cap on memory or time is reached."""

import subprocess
import sys

import pytest

import keras_tprism as tp

CAP = 3 * 2**30
RUNAWAYS = {
    "search_seconds": (1, "s(N) :- M is N+1, s(M). p :- s(0), scalar(1)."),
    "search_memory": (2**26, "l([_|T]) :- l(T), true. p :- l(L), L == a, scalar(1)."),
    "graph_size": (20_000, "n(0). n(N) :- n(M), N is M+1, scalar(1). p :- n(_)."),
    "tensor_size": (None, ":- set_index_range(i,99999). p :- tensor(w,[i,i])."),
    "term depth": (
        None,
        "t(0,z). t(N,s(X)) :- N>0, M is N-1, t(M,X). p :- t(9999,X), tensor(X,[]).",
    ),
}


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory with RLIMIT_DATA")
@pytest.mark.slow
def test_each_limit_refuses_under_a_cap():
    done = subprocess.run([sys.executable, __file__], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr[-2000:]
    messages = done.stdout.splitlines()
    assert [name for name, x in zip(RUNAWAYS, messages, strict=True) if name not in x] == []


if __name__ == "__main__":
    import resource

    resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))
    for name, (value, source) in RUNAWAYS.items():
        limits = tp.Limits(**{name: value} if value else {})
        try:
            tp.TPrismLayer(source=source, limits=limits).query("p")
        except tp.ProgramError as error:
            print(repr(str(error)))
