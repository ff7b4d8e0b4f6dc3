"""Reasoning along paths: quality with the command's defaults, and the cost of a step.

    python benchmarks/paths.py quality wn18rr_v1
    python benchmarks/paths.py quality wn18rr --program paths_complex.pl
    python benchmarks/paths.py step wn18rr
    python benchmarks/paths.py rules wn18rr --against CHECKOUT

Where a data set has a twin named `NAME_unseen`, that graph is the one that is ranked.
"""

from __future__ import annotations

import argparse
import os
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

import keras
import numpy as np
import pandas as pd
from measure import epoch_of, fresh, interleaved, peak_gigabytes, processor_minutes, report, seconds

import keras_tprism as tp

COMMAND = ("-m", "keras_tprism_launcher")
ROWS, STEPS = 16, 8


def written(frames: dict[str, pd.DataFrame], folder: str) -> list[Path]:
    for name, frame in frames.items():
        frame.to_csv(Path(folder, f"{name}.csv"), index=False)
    return [Path(folder, f"{name}.csv") for name in frames]


def quality(args: argparse.Namespace) -> dict[str, Any]:
    """Trains with no settings. Ranks on both sides among all entities, filtered by all parts."""
    data = tp.datasets.load(args.name)
    with tempfile.TemporaryDirectory() as folder:
        train, valid, test = written(data._asdict(), folder)
        model, start = args.keep or Path(folder, "model.keras"), time.perf_counter()
        names = ("--valid", valid, "--vocabulary", test)
        names += ("--minutes", args.minutes) if args.minutes else ()
        run = fresh(*COMMAND, "train", args.program, train, "-o", model, "--json", *names)
        minutes, options = (time.perf_counter() - start) / 60, ["--known", train, "--known", valid]
        busy = processor_minutes()
        if f"{args.name}_unseen" in tp.datasets.names():
            other = tp.datasets.load(f"{args.name}_unseen")
            facts, test = written({"facts": other.train, "rows": pd.concat(other[1:])}, folder)
            options = ["--known", facts, "--facts", f"fact={facts}"]
        if args.rows:
            options += ["--known", test]
            sample = pd.read_csv(test, dtype=str, keep_default_na=False)
            (test,) = written({"sample": sample.sample(args.rows, random_state=0)}, folder)
        start = time.perf_counter()
        metrics = fresh(*COMMAND, "evaluate", model, test, "--json", *options)
    return {
        **{name: metrics[name] for name in ("mrr", "hits@1", "hits@10")},
        "minutes": minutes,
        "processor_minutes": busy,
        "ranking_minutes": (time.perf_counter() - start) / 60,
        "peak_gigabytes": peak_gigabytes(children=True),
        "settings": run["settings"],
        "validation": [round(row["val_mrr"], 4) for row in (*run["history"], run)],
    }


def step(args: argparse.Namespace) -> dict[str, Any]:
    """The yardstick's program beside the same by hand, from equal weights and on equal rows."""
    import paths_by_hand as by_hand
    import tensorflow as tf

    data = tp.datasets.load(args.name)
    parts = [frame.set_axis(range(3), axis=1) for frame in data]
    relations = pd.Index(sorted(set(pd.concat(parts)[1])))
    graph, hand = by_hand.Graph(parts, relations), by_hand.Paths(2 * len(relations))
    layer = tp.TPrismLayer(
        Path(__file__).with_name("paths_yardstick.pl"),
        facts={"fact": data.train},
        hide="fact",
        inverse=True,
        loss=tp.losses.SampledSoftmax(None, filtered=True),
    ).adapt(*data)
    kinds = [*relations, *(f"inverse({name})" for name in relations)]
    order, size = [kinds.index(name) for name in layer.symbols("R")], by_hand.SIZE
    turn = np.reshape(hand.turn, (by_hand.HOPS, size, -1, size)).transpose(0, 2, 1, 3)
    weights = {"question": hand.question.numpy()[order], "turn": turn[:, order]}
    weights |= {"step": np.array(hand.step)[:, order], "mix": hand.mix}
    for name, value in {**weights, "read": hand.read, "out": hand.out}.items():
        layer.set_tensor(name, np.array(value))

    # A rate of zero keeps the weights equal, and so the beams.
    model, optimizer = keras.Sequential([layer]), keras.optimizers.Adam(0.0)
    model.compile(keras.optimizers.Adam(0.0))
    variables = list(hand.trainable_variables)
    optimizer.build(variables)

    @tf.function(input_signature=by_hand.ROWS)
    def hand_step(rows: tf.Tensor) -> tf.Tensor:
        with tf.GradientTape() as tape:
            loss = by_hand.softmax_loss(rows, graph, *hand(rows, graph, True))
        optimizer.apply(
            [tf.convert_to_tensor(x) for x in tape.gradient(loss, variables)], variables
        )
        return loss

    chosen = np.random.default_rng(0).integers(len(data.train), size=(STEPS, ROWS))
    ours = layer.encode(data.train)[chosen]
    theirs = graph.train[np.hstack([chosen, chosen + len(data.train)])]
    times = interleaved(
        {
            "program": lambda: [model.train_on_batch(rows) for rows in ours],
            "hand": lambda: [hand_step(rows).numpy() for rows in theirs],
        },
        rounds=5,
    )
    model.reset_metrics()
    losses = float(model.train_on_batch(ours[0])), float(hand_step(theirs[0]))
    step_ms = {name: 1000 * value / STEPS for name, value in times.items()}
    return {"step_ms": step_ms, "ratio": times["program"] / times["hand"], "losses": losses}


def rules(args: argparse.Namespace) -> dict[str, Any]:
    """A step of `complex_rules.pl`. With `--against`, in turns with another checkout's."""
    if args.against:
        times: dict[str, list[float]] = {"this": [], "other": []}
        for _ in range(3):
            for name, root in {"this": Path(__file__).parents[1], "other": args.against}.items():
                os.environ["PYTHONPATH"] = str(root)
                times[name].append(fresh(__file__, "rules", args.name)["step_ms"])
        this, other = map(statistics.median, times.values())
        return {"step_ms": times, "ratio": this / other}
    train, steps = tp.datasets.load(args.name).train, 20
    loss = tp.losses.SampledSoftmax(1024, group_size=64)
    layer = tp.TPrismLayer(
        "complex_rules.pl", facts={"known": train}, hide="known", inverse=True, loss=loss
    ).adapt(train)
    model, rows = keras.Sequential([layer]), layer.encode(train.sample(256 * steps, random_state=0))
    model.compile(tp.optimizers.LazyAdagrad(0.1))
    runs = [seconds(epoch_of(model, rows, batch_size=256)) for _ in range(3)]
    return {"step_ms": 1000 * min(runs) / steps}


def main() -> None:
    jobs = {job.__name__: job for job in (quality, step, rules)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("job", choices=jobs)
    parser.add_argument("name", metavar="DATA_SET")
    parser.add_argument("--program", default="paths.pl")
    parser.add_argument("--keep", type=Path, metavar="MODEL.keras", help="where to save the model")
    parser.add_argument("--minutes", type=float, help="a budget for training")
    parser.add_argument("--rows", type=int, help="rank only a sample of so many test rows")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    args = parser.parse_args()
    report(data=args.name, **jobs[args.job](args))


if __name__ == "__main__":
    main()
