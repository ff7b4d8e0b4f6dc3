"""The command's arguments. The launcher runs this file alone, so it imports nothing of ours."""

from __future__ import annotations

import argparse
import difflib
import re
import time
from collections.abc import Sequence

Parser = argparse.ArgumentParser
_YES_OR_NO = argparse.BooleanOptionalAction


def parse(words: Sequence[str]) -> argparse.Namespace:
    """Parses a command line. On `--help` or a mistake it prints and exits."""
    parser = Parser(
        prog="keras-tprism",
        description="Train a T-PRISM logic program on a file of facts, and predict new facts.",
        epilog="Start with: keras-tprism train complex.pl facts.csv --output model.keras",
    )
    parser.set_defaults(started=time.monotonic())  # `--minutes` counts the imports that follow.
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, add_arguments in (
        ("train", "train a program on facts, and save the best model", _train),
        ("evaluate", "rank true facts among their rivals", _evaluate),
        ("predict", "list the best answers to a query", _predict),
        ("equations", "check a program, and print or draw its equations", _equations),
        ("worker", "train as one process of a cluster", _worker),
    ):
        description = f"{summary.capitalize()}."
        command = commands.add_parser(name, help=summary, description=description)
        add_arguments(command)
        add = command.add_argument_group("output").add_argument
        add("--json", action="store_true", help="print the result as JSON")
        add("-q", "--quiet", action="store_true", help="show no progress")
        add("--debug", action="store_true", help="show tracebacks and TensorFlow's log")
    arguments, unknown = parser.parse_known_args(words)
    if unknown:
        _refuse(commands.choices[arguments.command], unknown)
    return arguments


def _refuse(command: Parser, unknown: list[str]) -> None:
    flags = re.findall(r"--\w[\w-]*", command.format_help())
    near = difflib.get_close_matches(unknown[0].partition("=")[0], flags, 1, cutoff=0.75)
    hint = f". Did you mean {near[0]}?" if near else ""
    command.error(f"unrecognized arguments: {' '.join(unknown)}{hint}")


def _train(parser: Parser) -> None:
    parser.usage = "%(prog)s PROGRAM TRIPLES [--valid FILE] --output MODEL.keras [options]"
    _job(parser)
    _validation(parser)


def _validation(parser: Parser) -> None:
    valid = parser.add_mutually_exclusive_group().add_argument
    valid("--valid", metavar="FILE", help="validation facts (default: hold some out)")
    valid("--no-valid", action="store_true", help="train on all facts, for a fixed --epochs")
    add = parser.add_argument
    add("--patience", type=_count, metavar="N", help="stop after N validations without gain")
    add("--restart", action="store_true", help="do not resume from the checkpoint")
    add("--plot", metavar="FILE", help="draw the learning curves, as .png, .svg or .pdf")


def _worker(parser: Parser) -> None:
    parser.usage = (
        "%(prog)s PROGRAM TRIPLES --output MODEL.keras --coordinator HOST:PORT --processes N "
        "--process-id I [options]"
    )
    _job(parser)
    _validation(parser)
    add = parser.add_argument_group("the cluster").add_argument
    add("--coordinator", required=True, metavar="HOST:PORT", help="where process 0 listens")
    add("--processes", type=_count, required=True, metavar="N", help="how many there are")
    add("--process-id", type=int, required=True, metavar="I", help="this one's number, from 0")
    add("--split-table", action="store_true", help="hold only a share of the entities' rows")


def _job(parser: Parser) -> None:
    _program(parser)
    add = parser.add_argument
    add("triples", metavar="TRIPLES", help="the facts: CSV, TSV, xlsx, Parquet, N-Triples, Prolog")
    add("-o", "--output", required=True, metavar="MODEL.keras", help="where to save the model")
    _files(parser, "--vocabulary", "more facts, such as test facts, to take only the names from")
    add = parser.add_argument_group(
        "settings, by default chosen from graph and program"
    ).add_argument
    add("--minutes", type=float, metavar="M", help="a budget of time that the run fits itself into")
    add("--epochs", type=_count, metavar="N", help="the most passes over the facts")
    add("--steps", type=_count, metavar="N", help="steps of Adam, as a network over facts takes")
    add("--batch-size", type=_count, metavar="N", help="facts a step")
    add("--negatives", type=_count, metavar="N", help="rivals sampled for a fact")
    add("--learning-rate", type=float, metavar="X", help="the optimizer's highest rate")
    add("--regularization", type=float, metavar="X", help="the strength of N3")
    add("--in-group", type=float, metavar="X", help="the weight of a batch's answers as rivals")
    add("--reflexive", type=float, metavar="X", help="the weight of a fact's subject as a rival")
    add("--deviation", type=float, metavar="X", help="of the tables' initial entries")
    add("--inverse", action=_YES_OR_NO, help="learn an inverse of each relation")
    add("--neighbourhoods", action=_YES_OR_NO, help="make a batch of a few subjects' facts")
    add("--predict-relation", action=_YES_OR_NO, help="also learn to rank each fact's relation")
    add("--widening", type=_count, metavar="N", help="the factor on sizes such as 128-512")
    add("--popularity", type=float, metavar="X", help="favours entities with many facts; 0 is off")
    add("--refit", action=_YES_OR_NO, help="train on the held-out facts too, in the last epochs")
    add("--seed", type=int, default=0, metavar="N", help="seeds all that is random (default: 0)")
    _reader(parser)


def _evaluate(parser: Parser) -> None:
    parser.usage = "%(prog)s MODEL TRIPLES [--known FILE]... [--json] [options]"
    add = parser.add_argument
    add("model", metavar="MODEL", help="a .keras file")
    add("triples", metavar="TRIPLES", help="the true facts to rank")
    _files(parser, "--known", "other true facts, which are then not counted as rivals")
    add("--side", default="both", help="both (default), head, tail or a variable of the goal")
    add(
        "--unknown",
        choices=["error", "drop"],
        default="error",
        help="for a fact with a name that the model lacks: stop (default), or drop and count it",
    )
    add("--ranks", metavar="FILE", help="also write each fact with its ranks, as CSV")
    add("--by-relation", action="store_true", help="give a row for each relation")
    _answers(parser)
    _reader(parser)


def _predict(parser: Parser) -> None:
    parser.usage = '%(prog)s MODEL "rel(austria, borders, X)" [options]'
    add = parser.add_argument
    add("model", metavar="MODEL", help="a .keras file")
    add("query", metavar="QUERY", help="a goal with one variable; quote a name like 'New York'")
    add("-k", "--top", type=_count, default=10, metavar="N", help="how many answers (default: 10)")
    _files(parser, "--known", "facts to leave out of the answers")
    add("--explain", action="store_true", help="show the chains of facts behind each answer")
    add(
        "--chains",
        type=_count,
        metavar="N",
        help="how many for each (default: 3); implies --explain",
    )
    _answers(parser)
    _reader(parser)


def _equations(parser: Parser) -> None:
    parser.usage = "%(prog)s PROGRAM [--latex] [--draw FILE] [options]"
    _program(parser)
    add = parser.add_argument
    add("--latex", action="store_true", help="print LaTeX")
    add("--draw", metavar="FILE", help="draw the explanation graph, as .svg or .dot")
    _reader(parser)


def _program(parser: Parser) -> None:
    parser.add_argument("program", metavar="PROGRAM", help="a .pl file, or a bundled one's name")
    add = parser.add_argument_group("the program").add_argument
    add("--goal", help='such as "rel(S,R,O)" (default: the predicate that no other calls)')
    add("--triples-as", metavar="PREDICATE", help="the program reads the training facts as this")
    for flag, kind, metavar, text in (
        ("--index-range", _size, "INDEX=N", "the size of an index, such as i=256"),
        ("--facts", _pair, "PREDICATE=FILE", "further facts; write edge/2=FILE for two columns"),
        ("--operator", _pair, "NAME=FILE.keras", "a saved Keras model, as an operator"),
    ):
        add(flag, type=kind, action="append", default=[], metavar=metavar, help=text)


def _answers(parser: Parser) -> None:
    add = parser.add_argument
    add(
        "--facts",
        type=_pair,
        action="append",
        default=[],
        metavar="PREDICATE=FILE",
        help="facts in place of those that the model has, such as another graph; repeatable",
    )
    add("--candidates", metavar="FILE", help="the names to choose among, one a line")
    add("--csv", metavar="FILE", help="also write the result for a spreadsheet; - prints it")


def _reader(parser: Parser) -> None:
    add = parser.add_argument_group("reading files of facts, by default detected").add_argument
    add(
        "--columns",
        type=_columns,
        metavar="S,R,O",
        help="the names, or positions from 0, of the goal's columns; or their number",
    )
    add("--header", action=_YES_OR_NO, help="whether the first row is a header")
    add("--facts-header", action=_YES_OR_NO, help="the same, for the files of --facts")
    add("--separator", type=_separator, metavar="CHAR", help="between cells; or tab, or space")
    add("--quoted", action=_YES_OR_NO, help='whether " encloses cells')
    add("--skip-lines", type=int, default=0, metavar="N", help="lines to ignore at the top")
    add("--encoding", metavar="NAME", help="a code page, such as cp1251")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--predicate", metavar="NAME", help="the one predicate to read from Prolog facts")
    add("--format", choices=["delimited", "xlsx", "parquet", "ntriples", "prolog"])


def _files(parser: Parser, flag: str, text: str) -> None:
    parser.add_argument(
        flag, action="append", default=[], metavar="FILE", help=f"{text}; repeatable"
    )


class _Version(argparse.Action):
    def __call__(self, parser: Parser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"keras-tprism {version('keras-tprism')}")
        parser.exit()


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a positive whole number, not {text!r}")
    return int(text)


def _pair(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not (name and value):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return name, value


def _size(text: str) -> tuple[str, int]:
    index, size = _pair(text)
    return index, _count(size)


def _columns(text: str) -> int | list[str | int]:
    names = [name.strip() for name in text.split(",")]
    if len(names) == 1 and text.isdecimal():
        return _count(text)
    return [int(name) for name in names] if all(map(str.isdecimal, names)) else list(names)


def _separator(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
