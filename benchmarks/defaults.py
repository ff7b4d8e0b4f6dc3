"""The MRR and the time of `keras-tprism train` with no settings.

    python benchmarks/defaults.py umls kinships

It takes no validation file, so it holds out rows of its own. Test rows are filtered by all three
splits, and the model is given their names, so that every one is ranked.
"""

from __future__ import annotations

import argparse
import tempfile
import time
from pathlib import Path

from measure import fresh, report

import keras_tprism as tp

METRICS = ("mrr", "hits@1", "hits@10")
COMMAND = ("-m", "keras_tprism_launcher")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="+", metavar="DATA_SET")
    parser.add_argument("--program", default="complex.pl")
    parser.add_argument("--rank", choices=["test", "valid"], default="test")
    args = parser.parse_args()
    for name in args.names:
        with tempfile.TemporaryDirectory() as folder:
            files = {part: Path(folder, f"{part}.csv") for part in ("train", "valid", "test")}
            for path, frame in zip(files.values(), tp.datasets.load(name), strict=True):
                frame.to_csv(path, index=False)
            model, start = Path(folder, "model.keras"), time.perf_counter()
            names = ("--vocabulary", files["valid"], "--vocabulary", files["test"])
            run = fresh(
                *COMMAND, "train", args.program, files["train"], "-o", model, "--json", *names
            )
            seconds = time.perf_counter() - start
            known = [word for path in files.values() for word in ("--known", path)]
            ranked = {
                part: fresh(*COMMAND, "evaluate", model, files[part], "--json", *known)
                for part in ("valid", "test")[: 1 + (args.rank == "test")]
            }
        epochs = run["history"][-1]["epoch"]
        figures = {part: {key: own[key] for key in METRICS} for part, own in ranked.items()}
        report(data=name, **figures, seconds=seconds, epochs=epochs, settings=run["settings"])


if __name__ == "__main__":
    main()
