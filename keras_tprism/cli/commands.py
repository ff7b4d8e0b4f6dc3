"""The commands. Each returns its exit status."""

from __future__ import annotations

import glob
import importlib.util
import json
import time
import warnings
from argparse import Namespace
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import keras_tprism as tp
from keras_tprism.cli.inputs import checked_layer, layer_options, read_candidates, read_facts
from keras_tprism.cli.messages import describe
from keras_tprism.cli.other_facts import replace_facts
from keras_tprism.cli.outputs import by_side, print_json, report, report_reasons, require_own_files
from keras_tprism.ranking.scoring import layer_of
from keras_tprism.training.cluster import Cluster, bytes_held, train_on_cluster
from keras_tprism.training.model_files import replacing, require_model_path
from keras_tprism.training.progress import Progress, ShownRanking
from keras_tprism.training.settings import Settings
from keras_tprism.training.train import Training

INTERRUPTED = 130


def train(arguments: Namespace) -> int:
    """`keras-tprism train`."""
    job = {**Settings.among(vars(arguments)), **_job(arguments)}
    if arguments.restart:
        first = Path(f"{arguments.output}.checkpoint")
        for path in [first, *first.parent.glob(f"{glob.escape(first.name)}.[0-9]")]:
            path.unlink(missing_ok=True)
    return _report_training(tp.train(**job, started=arguments.started), arguments)


def worker(arguments: Namespace) -> int:
    """`keras-tprism worker`."""
    cluster = Cluster(arguments.coordinator, arguments.processes, arguments.process_id)
    say = Progress(not arguments.quiet).say
    settings = Settings.among(vars(arguments))  # A bad one need not wait for the other workers.
    with cluster.joined(say, partial(describe, command=arguments.command)) as peers:
        own = {"split_table": arguments.split_table, "restart": arguments.restart}
        met = time.monotonic()  # `--minutes` counts the reading of files, but not the waiting.
        run = train_on_cluster(peers, **_job(arguments), **settings, **own, started=met)
        held = bytes_held(run.model)
    return _report_training(run, arguments, cluster.process_id == 0, weight_bytes=held)


def _report_training(run: Training, arguments: Namespace, saved: bool = True, **more: int) -> int:
    if arguments.json:
        summary = {"model": arguments.output, "stopped": run.stopped, **run.best, **more}
        summary |= {"train_rows": len(run.train), "valid_rows": len(run.valid)}
        history = [x.dropna().to_dict() for _, x in run.history.astype(object).iterrows()]
        print_json({**summary, "settings": asdict(run.settings), "history": history})
    elif saved:
        quality = f", with validation MRR {run.best['val_mrr']:.4f}" if len(run.valid) else ""
        quality += " before the refit" * run.settings.refit
        unit = "step" if "step" in run.best else "epoch"
        print(f"Saved the model of {unit} {run.best[unit]} to {arguments.output}{quality}.")
    if arguments.plot and saved:
        with replacing(arguments.plot) as draft:
            tp.plots.learning_curves(run).savefig(draft)
    if run.stopped == "interrupted":
        Progress(True).say("Interrupted. The same command resumes the run.")
        return INTERRUPTED
    return 0


def _job(arguments: Namespace) -> dict[str, Any]:
    """Of `train` and `worker`, all but the settings. The program is checked before the facts."""
    require_model_path(arguments.output)
    if arguments.plot:
        _require_plot_path(Path(arguments.plot))
    options = layer_options(arguments)
    layer = checked_layer(arguments, options)
    triples = read_facts(arguments.triples, arguments, layer)
    valid = None if arguments.valid is None else read_facts(arguments.valid, arguments, layer)
    return {
        "program": arguments.program,
        "triples": triples,
        "valid": False if arguments.no_valid else valid,
        "output": arguments.output,
        "vocabulary": [read_facts(path, arguments, layer) for path in arguments.vocabulary],
        "triples_as": arguments.triples_as,
        "seed": arguments.seed,
        "verbose": not arguments.quiet,
        **options,
    }


def _require_plot_path(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf") or not path.parent.is_dir():
        raise ValueError(
            f"--plot takes a .png, .svg or .pdf file in a folder that exists. Received: {path}"
        )
    if importlib.util.find_spec("matplotlib") is None:
        raise tp.TPrismError("--plot needs matplotlib: pip install 'keras-tprism[plot]'")


def _require_table_path(name: str) -> None:
    if name == "-" or Path(name).is_dir() or not Path(name).parent.is_dir():
        raise ValueError(f"--ranks takes a file in a folder that exists. Received: {name}")


def evaluate(arguments: Namespace) -> int:
    """`keras-tprism evaluate`."""
    if arguments.ranks is not None:
        _require_table_path(arguments.ranks)
    require_own_files(arguments)
    layer = layer_of(tp.load_model(arguments.model, compile=False))
    rows = read_facts(arguments.triples, arguments, layer)
    known = [read_facts(path, arguments, layer) for path in arguments.known]
    replace_facts(layer, arguments, [rows, *known])
    options = {"side": arguments.side, "unknown": arguments.unknown}
    options["candidates"] = read_candidates(arguments)
    try:
        ranking = ShownRanking(Progress(not arguments.quiet), layer, rows, known, **options)
        ranks = ranking.ranks()
    except tp.DataError as error:
        if error.row is None:
            raise
        problem = f"{arguments.triples}, fact{str(error).removeprefix('Row')}"
        raise tp.DataError(problem) from error
    if arguments.ranks is not None:
        with replacing(arguments.ranks) as draft:
            tp.write_csv(ranking.rows_with(ranks), draft)
    if arguments.by_relation:
        table = ranking.by_value(ranks)
        result: object = table.to_dict("index")
        table = table[table.columns[: list(table.columns).index("hits@10") + 1]].reset_index()
    else:
        metrics = ranking.metrics(ranks)
        table, result = by_side(metrics), metrics
    if not known:
        warnings.warn(
            "Other true facts count as rivals. For the usual filtered figures, name the training "
            "and validation files with --known.",
            stacklevel=1,
        )
    report(table, result, arguments)
    return 0


def predict(arguments: Namespace) -> int:
    """`keras-tprism predict`."""
    require_own_files(arguments)
    layer = layer_of(tp.load_model(arguments.model, compile=False))
    known = [read_facts(path, arguments, layer) for path in arguments.known]
    replace_facts(layer, arguments, known)
    candidates, explain = read_candidates(arguments), arguments.chains or arguments.explain
    query = arguments.query.strip().removesuffix(".")
    answers = tp.predict(
        layer, query, arguments.top, known=known, candidates=candidates, explain=explain
    )
    if explain:
        report_reasons(answers, arguments)
    else:
        report(answers, json.loads(answers.to_json(orient="records")), arguments)
    return 0


def equations(arguments: Namespace) -> int:
    """`keras-tprism equations`."""
    layer = checked_layer(arguments, layer_options(arguments))
    text = layer.equations()
    if arguments.draw:
        picture = layer.draw(layer.goal)
        if Path(arguments.draw).suffix.lower() not in (".svg", ".dot"):
            raise ValueError(f"--draw takes a .svg or .dot file. Received: {arguments.draw}")
        with replacing(arguments.draw) as draft:
            picture.save(draft)
    if arguments.json:
        result = {"equations": text.split("\n"), "latex": text.latex}
        print_json({"goal": layer.goal, "roles": layer.roles, **result})
    else:
        print(text.latex if arguments.latex else text)
    return 0


COMMANDS = {command.__name__: command for command in (train, evaluate, predict, equations, worker)}
