"""`paths.pl` against NumPy, and on a graph that it has never seen."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import keras_tprism as tp

ROOT = Path(__file__).parents[2]


def by_hand(layer, facts, subject, relation, beam):
    """Each reached entity's score, by the loops that the program describes."""
    get, relu = layer.get_tensor, lambda x: np.maximum(x, 0)
    question, read, out = get(f"question({relation})"), get("read"), get("out")

    def kind_of(x):
        return np.tanh(get("plain") + sum(2 * get(f"role({r})") for s, r, _ in facts if s == x))

    def scored():
        scores = {x: relu(state @ read) @ out for x, state in states.items()}
        return scores, sorted(scores, key=scores.get, reverse=True)[:beam]

    states = {subject: question + 10 * get("start") + kind_of(subject) @ get("own")}
    for hop in range(1, 7):
        (scores, senders), inbox = scored(), {}
        for start, kind, end in (fact for fact in facts if fact[0] in senders):
            along = get(f"step({hop},{kind})") + question @ get(f"turn({hop},{kind})")
            along += 4 * get(f"any({hop})") + 4 * get(f"same({hop})") * (kind == relation)
            sent = states[start] * (1 + kind_of(start) @ get(f"tint({hop - 1})"))
            inbox[end] = inbox.get(end, 0) + sent * along / (1 + np.exp(-scores[start]))
        for x, message in inbox.items():
            mixed = message @ get(f"mix({hop})")
            states[x] = states.get(x, 0) + relu(mixed / np.sqrt(np.mean(mixed**2) + 1e-5))
    (scores, best), suits = scored(), get("suits_any") + get(f"suits({relation})")
    for x in best:
        scores[x] += relu(states[x] @ get("reread") + kind_of(x) @ suits) @ get("weigh")
    return scores


def test_scores_are_those_of_the_loops():
    random = np.random.default_rng(0)
    facts = {(f"e{s}", "pq"[r % 2], f"e{o}") for s, r, o in random.integers(12, size=(20, 3))}
    both = sorted(facts | {(o, f"inverse({r})", s) for s, r, o in facts})
    source = (ROOT / "models" / "paths.pl").read_text().replace("150-1000", "2-3")
    layer = tp.TPrismLayer(
        source=source, facts={"fact": sorted(facts)}, hide="fact", inverse=True, dtype="float64"
    ).adapt([("e1", "p", "alone")])
    for name in layer.program.layout.tensors:
        layer.set_tensor(name, random.normal(size=layer.get_tensor(name).shape) / 4)
    subject, relation, target = own = min(x for x in facts if x[0] != x[2])

    expected = by_hand(layer, both, subject, relation, beam=3)
    answers = tp.predict(layer, f"rel({subject},{relation},X)", k=13).set_index("O")["score"]
    np.testing.assert_allclose(answers, [expected.get(x, 0) for x in answers.index], atol=1e-6)
    assert answers["alone"] == 0

    shown = [x for x in both if x not in (own, (target, f"inverse({relation})", subject))]
    trained = layer(layer.encode(pd.DataFrame([own])), training=True)
    np.testing.assert_allclose(
        trained, [[by_hand(layer, shown, subject, relation, 2).get(target, 0)]]
    )


def test_the_page_shows_the_program_as_it_is():
    program = re.sub(r"^%.*\n", "", (ROOT / "models" / "paths.pl").read_text(), flags=re.MULTILINE)
    assert program in (ROOT / "docs" / "paths.md").read_text()


@pytest.mark.slow
def test_the_example_ranks_an_unseen_graph(shared_data, monkeypatch, run_example):
    monkeypatch.setenv("KERAS_TPRISM_DATA", str(shared_data))
    shown = run_example("unseen_graph.py", "--steps", 150)
    assert float(re.search(r"unseen graph: (\S+)", shown)[1]) > 0.6
    assert "->" in shown or "<-" in shown
