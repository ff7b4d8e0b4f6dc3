"""The library's messages, with flags where they name Python arguments."""

from __future__ import annotations

import ast
import re
import shlex

from keras_tprism.errors import ProgramError, TPrismError

_VALUED = (
    "skip_lines|separator|encoding|sheet|predicate|format|columns|goal|"
    "learning_rate|regularization|deviation|minutes|in_group|reflexive|"
    "neighbourhoods|predict_relation|widening|popularity|seed|batch_size|coordinator|process_id"
)
_UNKNOWN_SYMBOL = "To learn it, pass its rows to adapt."
_CURES = {
    "evaluate": "Pass --unknown drop to leave out such facts, or train with --vocabulary FILE.",
    "predict": "The model knows only the names that it was trained with, or has facts about.",
}
_PHRASES = {
    "Pass a path, the text as source=, or": "Pass a path or",
    "inverse=True": "--inverse",
    "its candidates= must": "--candidates must",
    "of known=": "of --known",
    "in known=": "in --known",
    "candidates=:": "--candidates:",
    "side must be": "--side must be",
    "layer.set_facts(name, frame)": "evaluate or predict with --facts PREDICATE=FILE",
    "in facts=": "with --triples-as PREDICATE or --facts PREDICATE=FILE",
}


def describe(error: Exception, command: str) -> str:
    """What to tell the user of an error."""
    if isinstance(error, ProgramError):  # --encoding is for facts alone.
        text = re.sub(r", or name the code page, as in encoding=\S+?'", "", str(error))
        message, newline, clause = text.partition("\n")
        return with_flags(message, command) + newline + clause
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, MemoryError) or type(error).__name__ == "ResourceExhaustedError":
        return "There is not enough memory. Lower --batch-size, --negatives or --index-range."
    text = with_flags(str(error), command)
    if isinstance(error, TPrismError | ValueError):
        return text
    return f"{type(error).__name__}: {text.strip()[:500]}\nRun again with --debug for details."


def with_flags(text: str, command: str) -> str:
    """The text, with `--skip-lines 2` for `skip_lines=2`, and so on."""
    for phrase, replacement in {**_PHRASES, _UNKNOWN_SYMBOL: _CURES.get(command, "")}.items():
        text = text.replace(phrase, replacement)
    for pattern, replacement in (
        (r"\b(header|quoted)=True", r"--\1"),
        (r"\b(header|quoted)=False", r"--no-\1"),
        (r"\bin operators=\{'(\w+)': \.\.\.\}", r"with --operator \1=FILE.keras"),
        (r"\bindex_ranges=\{'(\w+)': (\d+)\}", r"--index-range \1=\2"),
        (r"\bcall layer\.set_facts\('(\w+)', frame\)", r"pass its facts as --facts \1=FILE"),
        (
            r"read with columns=\[.*\] and take frame\[.*?\]\. To",
            "remove the others from the file. To",
        ),
        (r"\bhide='(\w+)'", r"--triples-as \1"),
    ):
        text = re.sub(pattern, replacement, text)
    text = re.sub(r"\bcolumns=(\[(?:\d+, |'[^',\\]*', )*(?:\d+|'[^',\\]*')\])", _columns, text)
    text = re.sub(rf"`({_VALUED})`", lambda m: _flag(m[1]), text)
    text = re.sub(rf"(?<= )({_VALUED})=(?=[\d'\"])", lambda m: f"{_flag(m[1])} ", text)
    return re.sub(rf"(?<= )({_VALUED})=(?=[ .,]|$)", lambda m: _flag(m[1]), text).strip()


def _columns(match: re.Match[str]) -> str:
    return "--columns " + shlex.quote(",".join(map(str, ast.literal_eval(match[1]))))


def _flag(argument: str) -> str:
    return "--" + argument.replace("_", "-")
