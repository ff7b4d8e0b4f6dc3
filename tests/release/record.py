"""Records what a release promises, in `fixtures/<version>/`, for the tests in this folder.

Run this file against a checkout of the release, with SWI-Prolog and the test extras installed:

    git worktree add ../release c91a49e  # 0.1.0
    PYTHONPATH=../release python tests/release/record.py ../release

The folder is named after that checkout's `__version__`, and the tests run on every folder. So a
later release, such as one with a new format version, adds a folder and leaves the others alone.
An existing folder is never overwritten: where a test fails, mend the code and not the fixture.
"""

import argparse
import importlib
import inspect
import json
import pickle
import re
import shlex
import shutil
import tempfile
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import release_probes as probes
import release_surface as surface

import keras_tprism as tp
from keras_tprism.cli.parser import parse

MODULES = ("data", "datasets", "losses", "optimizers", "callbacks", "regularizers", "plots")
OTHER_NAMES = ("layer:TPrismLayer", "cli:main", "cli.parser:parse")
INTERNAL_MEMBERS = ("ag_pass_through",)
OUTSIDE_BASES = (
    "builtins:Exception",
    "builtins:ValueError",
    "builtins:tuple",
    "keras:Layer",
    "keras:Loss",
    "keras:Optimizer",
    "keras:Regularizer",
    "keras:callbacks.Callback",
    "keras:utils.PyDataset",
)

# Of the objects that are only returned, the rest is internal.
ATTRIBUTES = {
    "datasets.load()": "train valid test",
    "split()": "train valid test",
    "train()": "model history best settings train valid stopped",
    "train().settings": "inverse negatives batch_size learning_rate regularization deviation "
    "epochs patience",
    "equations()": "latex",
    "explain()[0]": "value log_value steps goals",
    "explain()[0].steps[0]": "goal entry body factor depth line",
    "draw()": "save _repr_svg_",
    "ProgramError()": "file line clause",
    "DataError()": "row column value",
}

# Between them they hold each kind of value that a flag converts.
LINES = (
    "train p.pl t.csv -o m.keras",
    "train p.pl t.csv --output m.keras --valid v.csv --vocabulary a.csv --vocabulary b.csv "
    "--goal rel(S,R,O) --triples-as known --index-range i=8 --index-range j=2 --facts edge/2=e.csv "
    "--operator net=n.keras --epochs 2 --patience 3 --batch-size 4 --negatives 5 --seed 6 "
    "--learning-rate 0.5 --regularization 1e-2 --deviation 0.1 --no-inverse --restart --plot c.png",
    "train p.pl t.csv -o m.keras --no-valid --inverse --columns 4 --header --separator space -q",
    "evaluate m.keras t.csv --known a.csv --known b.csv --side tail --unknown drop --by-relation "
    "--columns 0,2,1 --no-header --separator tab --no-quoted --skip-lines 2 --json",
    "predict m.keras rel(a,b,X) -k 3 --candidates c.txt --csv - --columns Who,Did,Whom --quoted "
    "--encoding cp1251 --sheet facts --predicate rel --format xlsx --debug",
    "equations p.pl --latex --draw p.svg",
    "worker p.pl t.csv -o m.keras --coordinator host:1 --processes 2 --process-id 1 --split-table",
)

# The bundled program's facts are joined in the step. Here the comparison makes Node structural.
ONE_CONVOLUTION = r"""
first(Node) :- operator(tanh), tensor(d(Node),[]), near(Node), tensor(w,[i,j]).
near(Node) :- tensor(d(Node),[]), tensor(x(Node),[i]).
near(Node) :- edge(Node,Other), Other \== Node, tensor(d(Other),[]), tensor(x(Other),[i]).
"""

TWO_CONVOLUTIONS = """
second(Node) :- operator(tanh), tensor(d(Node),[]), far(Node), tensor(w2,[j,k]).
far(Node) :- tensor(d(Node),[]), first(Node).
far(Node) :- edge(Node,Other), tensor(d(Other),[]), first(Other).

first(Node) :- operator(relu), tensor(d(Node),[]), near(Node), tensor(w1,[i,j]).
near(Node) :- tensor(d(Node),[]), tensor(x(Node),[i]).
near(Node) :- edge(Node,Other), tensor(d(Other),[]), tensor(x(Other),[i]).
"""

# With a loop, a repeated fact, facts in both directions and two relations between one pair.
FACTS = [list(x) for x in ("apb", "bpc", "aqc", "cpd", "dqa", "bqd", "dpe", "epd", "eqe", "aqb")]
FACTS += [list("apb"), list("fqc")]
GOALS = [[s, r, o] for s in "abcdef" for r in "pq" for o in "abcdef"]
RANKED = [list(x) for x in ("apc", "bqa", "cqe", "dpb", "epa", "fpd", "bpc", "dqa")]
EDGES = [list(x) for x in ("ab", "ba", "bc", "cd", "ca", "dd", "ab", "ea", "ed")]


def public_names():
    names = [f"keras_tprism.{name}" for name in OTHER_NAMES]
    for path in ("keras_tprism", *(f"keras_tprism.{name}" for name in MODULES)):
        module = importlib.import_module(path)
        own = [x for x, value in vars(module).items() if getattr(value, "__module__", "") == path]
        names += [f"{path}:{x}" for x in getattr(module, "__all__", own) if x[0] != "_"]
    classes = [x for x in names if inspect.isclass(surface.find(x))]
    found = {}
    for name in sorted(names):
        value = surface.find(name)
        found[name] = {"kind": "module"} if inspect.ismodule(value) else described(value)
        if name in classes:
            bases = (*classes, *OUTSIDE_BASES)
            found[name]["bases"] = [x for x in bases if surface.find(x) in value.__mro__[1:]]
            for member in members(value):
                found[f"{name}.{member}"] = described(getattr(value, member))
    return found


def members(cls):
    """The public members that the package defines, less those that override Keras's."""
    ours = [x for x in cls.__mro__ if x.__module__.startswith("keras_tprism")]
    inherited = {name for x in cls.__mro__ if x not in ours for name in vars(x)}
    names = {name for x in ours for name in vars(x) if name[0] != "_"}
    return sorted(names - inherited - set(INTERNAL_MEMBERS))


def described(value):
    if isinstance(value, property):
        return {"kind": "property", "settable": value.fset is not None}
    if not callable(value):
        return {"kind": "attribute"}
    kind = {"kind": "class" if inspect.isclass(value) else "function"}
    if inspect.isclass(value) and value.__init__ is Exception.__init__:
        return kind
    return {**kind, "parameters": surface.parameters(value)}


def returned():
    found = {}
    for name, value in probes.returned_objects().items():
        if name in ATTRIBUTES:
            found[name] = {"attributes": ATTRIBUTES[name].split(), "keys": []}
            assert all(hasattr(value, x) for x in found[name]["attributes"]), name
        else:
            found[name] = {"attributes": [], "keys": list(value)}
    return found


def examples(checkout):
    """Each page's Python blocks and `keras-tprism` commands, in order, as lists of lines."""
    found = {}
    for page in (checkout / "README.md", *sorted((checkout / "docs").glob("*.md"))):
        pattern, text = r"^```(python|sh)\n(.*?)^```", page.read_text("utf-8")
        blocks = [
            {"language": language, "lines": block.splitlines()}
            for language, block in re.findall(pattern, text, re.DOTALL | re.MULTILINE)
            if language == "python" or block.startswith("keras-tprism")  # The rest installs.
        ]
        if blocks:
            found[page.name] = blocks
    return found


def cases():
    """For each file: its layer, its optimizer, and the data. No loss draws a sample."""
    rng, facts = np.random.default_rng(0), pd.DataFrame(FACTS)
    adam, adagrad = tp.optimizers.LazyAdam, tp.optimizers.LazyAdagrad

    def layer(*program, **options):
        # Weights well away from zero, so that every clause shows in the outputs.
        return tp.TPrismLayer(
            *program, initializer=keras.initializers.RandomNormal(0, 0.5), **options
        )

    def graph(program, tables, loss=None, **options):
        made = layer(program, loss=loss or tp.losses.SampledSoftmax(None), **options)
        case = {"trained_on": FACTS, "rows": GOALS, "tables": tables.split(), "ranked": RANKED}
        return made.adapt(pd.DataFrame(GOALS)), case

    def nodes(tensors, width, *program, **options):
        x = pd.DataFrame(rng.normal(size=(6, 3)), index=list("abcdef"))
        given = {"x": x, "d": pd.Series(rng.uniform(0.5, 1, 6), index=x.index)}
        made = layer(*program, facts={"edge": pd.DataFrame(EDGES)}, tensors=given, **options)
        case = {"trained_on": list("abcf"), "rows": list("fdbac"), "unseen": list("ea")}
        case |= {"tensors": tensors.split(), "labels": rng.random((4, width)).round(2).tolist()}
        return made.adapt(pd.DataFrame(case["rows"])), case

    def words(*texts):
        return {"letters": [list(text) for text in texts]}

    two, rules = {"index_ranges": {"i": 2}}, "v r w1 w2 w3"
    hinge = tp.losses.NegativeSamplingHinge(negatives=None)
    logistic = tp.losses.NegativeSamplingLogistic(negatives=None)
    yield "distmult.keras", adam(0.05), *graph("distmult.pl", "v r", hinge, index_ranges={"i": 4})
    yield "distmult.pickle", adam(0.05), *graph("distmult.pl", "v r", logistic, **two)
    n3 = {"regularizer": tp.regularizers.N3(0.05), "inverse": True, **two}
    yield "complex.keras", adagrad(rowwise=True), *graph("complex.pl", "v r", **n3)
    known = {"facts": {"known": facts}, "inverse": True, **two}
    yield "rules_hidden.keras", adagrad(), *graph("complex_rules.pl", rules, hide="known", **known)
    yield "rules_not_hidden.keras", adagrad(), *graph("complex_rules.pl", rules, **known)
    paths = graph("path_rules.pl", "two three", facts={"fact": facts}, hide="fact")
    yield "path_rules.keras", keras.optimizers.SGD(0.1, momentum=0.9), *paths
    net = keras.Sequential(
        [keras.layers.Flatten(name="flat"), keras.layers.Dense(2, "tanh", name="dense")], name="net"
    )
    conve = graph("conve.pl", "v r bias", operators={"net": net}, inverse=True, **two)
    yield "operator.keras", adam(0.05), *conve
    one = nodes("w", 4, "graph_convolution.pl", index_ranges={"j": 4})
    yield "convolution_joined.keras", keras.optimizers.Adam(0.05), *one
    one = nodes("w", 2, source=ONE_CONVOLUTION, index_ranges={"j": 2})
    yield "convolution_structural.keras", keras.optimizers.Adam(0.05), *one
    both = nodes("w1 w2", 2, source=TWO_CONVOLUTIONS, index_ranges={"j": 4, "k": 2})
    yield "two_convolutions.keras", keras.optimizers.Adam(0.05), *both
    nll = tp.losses.NegativeLogLikelihood()
    hmm = layer("hmm.pl", semiring="log", vocabularies={"k": list("abc")}, loss=nll)
    case = {"trained_on": words("abca", "b", "cca"), "rows": words("cca", "abca", "ab", "b")}
    case |= {"unseen": words("bbcab", "c"), "tensors": ["s", "t", "e"]}
    yield "hmm.keras", keras.optimizers.Adam(0.05), hmm.adapt(pd.DataFrame(case["rows"])), case


def models(folder):
    """The expected values are those of the file as the release opens it."""
    keras.utils.set_random_seed(0)
    found = {}
    for name, optimizer, layer, given in cases():
        case = {"tables": [], "tensors": [], "labels": None, "unseen": None, **given}
        model, path = keras.Sequential([layer]), folder / name
        model.compile(optimizer, case["labels"] and "mse")
        probes.train(model, case)
        if path.suffix == ".pickle":
            path.write_bytes(pickle.dumps(model))
        else:
            model.save(path)
        with probes.without_prolog():
            saved, model = model, probes.opened(path)
            case["roles"] = model.layers[0].roles
            case["encoded"] = probes.encoded(model, case["rows"])
            case["outputs"] = probes.outputs(model, case["encoded"])
            np.testing.assert_array_equal(case["outputs"], probes.outputs(saved, case["encoded"]))
            case["metrics"] = probes.metrics(model, case) if case.get("ranked") else None
            case["weights"] = probes.weights(model, case)
            case["optimizer"] = type(model.optimizer).__name__
            case["optimizer_state"] = probes.optimizer_state(model)
            case["losses"] = probes.train(model, case)
            case["resumed_weights"] = probes.weights(model, case)
        if case["unseen"]:
            model = probes.opened(path)
            case["unseen_outputs"] = probes.outputs(model, probes.encoded(model, case["unseen"]))
        found[name] = case
    return found


def exported(folder):
    model = probes.opened(folder / "distmult.keras")
    rows = [list("apb"), list("fqe")]
    calls = {
        "score": {"rows": rows},
        "top_S": {"rows": [x[1:] for x in rows], "k": 3},
        "top_R": {"rows": [x[::2] for x in rows], "k": 3},
        "top_O": {"rows": [x[:2] for x in rows], "k": 3},
    }
    with tempfile.TemporaryDirectory() as scratch:
        (name,) = probes.endpoints(model, Path(scratch) / "first", {})["serve"]["inputs"]
        calls["serve"] = calls["serving_default"] = {name: probes.encoded(model, rows).tolist()}
        endpoints = probes.endpoints(model, Path(scratch) / "second", calls)
    return {"distmult.keras": {"calls": calls, "endpoints": endpoints}}


def text(value, depth, indent=""):
    """JSON with a line for each entry, down to that depth."""
    if depth == 0 or not value or not isinstance(value, dict | list):
        return json.dumps(value, ensure_ascii=False, default=lambda array: array.tolist())
    inner = indent + " "
    if isinstance(value, list):
        lines = ",\n".join(inner + text(x, depth - 1, inner) for x in value)
        return f"[\n{lines}\n{indent}]"
    lines = ",\n".join(
        f"{inner}{json.dumps(key)}: {text(x, depth - 1, inner)}" for key, x in value.items()
    )
    return f"{{\n{lines}\n{indent}}}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checkout", type=Path, help="the release, which is also on PYTHONPATH")
    checkout, target = parser.parse_args().checkout.resolve(), probes.FIXTURES / tp.__version__
    if Path(tp.__file__).resolve().parents[1] != checkout:
        parser.error(f"keras_tprism comes from {tp.__file__}. Set PYTHONPATH to {checkout}.")
    if target.exists():
        parser.error(f"{tp.__version__} is already recorded, in {target}.")
    bundled = {
        "programs": sorted(x.name for x in (checkout / "models").glob("*.pl")),
        "datasets": sorted(x.name for x in (checkout / "datasets").iterdir() if x.is_dir()),
    }
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / "release"
        folder.mkdir()
        for name, depth, value in (
            ("names", 1, public_names()),
            ("returned", 1, returned()),
            ("bundled", 2, bundled),
            ("commands", 2, surface.commands()),
            ("command_lines", 1, {x: vars(parse(shlex.split(x))) for x in LINES}),
            ("examples", 4, examples(checkout)),
            ("models", 2, models(folder)),
            ("export", 3, exported(folder)),
        ):
            (folder / f"{name}.json").write_text(text(value, depth) + "\n", "utf-8")
        shutil.copytree(folder, target)


if __name__ == "__main__":
    main()
