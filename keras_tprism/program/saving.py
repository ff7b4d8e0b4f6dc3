"""The saved form of a compiled program: a zip of JSON and arrays, inside the layer's config.

It holds data only. Reading it runs no code and starts no Prolog: the equations are derived again
from the stored explanation graph, which also checks them.
"""

from __future__ import annotations

import base64
import io
import json
import warnings
import zipfile
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from keras_tprism.equations.derive import Known, derive
from keras_tprism.equations.form import Declarations, Layout, OperatorShape, Tensor, slot_axis
from keras_tprism.errors import TPrismError
from keras_tprism.limits import Limits
from keras_tprism.logic.columns import FactTable
from keras_tprism.logic.graph import Atom, Clause, Goal, Graph, Name, Rule
from keras_tprism.logic.terms import Slot, Struct, Var
from keras_tprism.logic.vocabulary import Vocabulary
from keras_tprism.program.compiled import CompiledProgram
from keras_tprism.prolog import Source

FORMAT_VERSION = 5  # Earlier versions lack some fields, which take their defaults.

# The names under which records are saved. They stay as they are when a class is renamed.
_RECORDS: dict[str, type] = {
    "Atom": Atom,
    "Clause": Clause,
    "Goal": Goal,
    "Graph": Graph,
    "Layout": Layout,
    "Limits": Limits,
    "Name": Name,
    "Relation": FactTable,
    "Rule": Rule,
    "Slot": Slot,
    "Struct": Struct,
    "Tensor": Tensor,
    "Var": Var,
}
_RECORD_NAMES = {record: name for name, record in _RECORDS.items()}
_DECLARED = ("ranges", "declared", "constraints", "inverse", "hide", "inverted", "labels")
_PLAIN = {str, int, float}


def dump(compiled: CompiledProgram) -> str:
    """Everything but the weights, as text."""
    source, declarations, equations = compiled.source, compiled.declarations, compiled.equations
    if compiled.weights and equations.missing:
        raise equations.missing
    state = {
        "sources": source.sources,
        "includes": source.includes,
        "facts": source.facts,
        "limits": source.limits,
        "asked": compiled.asked,
        "outline": compiled.outline,
        "goals": list(compiled.goals),
        "inputs": compiled.inputs,
        "weights": compiled.weights,
        "fallback": compiled.fallback,
        "reads_facts": compiled.reads_facts,
        "constants": dict(declarations.constants),
        "setting": {name: getattr(declarations, name) for name in _DECLARED},
        **{name: getattr(equations, name) for name in ("goal", "graph", "roots", "layout")},
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        encoded = _Writer(archive).encode(state)
        archive.writestr("state.json", json.dumps(encoded, separators=(",", ":")))
    return base64.b64encode(buffer.getvalue()).decode("ascii")


def require_version(version: object) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise TPrismError(
            f"This model has format version {version}, but this release of keras-tprism reads "
            f"versions up to {FORMAT_VERSION}. Upgrade keras-tprism to open it."
        )


def load(text: str, operator_shape: OperatorShape) -> CompiledProgram:
    """Undoes `dump`."""
    try:
        with zipfile.ZipFile(io.BytesIO(base64.b64decode(text, validate=True))) as archive:
            state = _Reader(archive).decode(json.loads(archive.read("state.json")))
        compiled = _restore(state, operator_shape)
    except Exception as error:  # Altered data can fail in any way, and all mean the same.
        raise TPrismError(
            "The program stored in this model is damaged, or does not fit its operators. Restore "
            f"the file from a copy. ({type(error).__name__}: {error})"
        ) from error
    if _turns_rows_across_vocabularies(compiled):
        warnings.warn(
            "This model was trained with inverse=True, but numbers its subjects and its objects "
            "differently, so its inverse rows mixed up their entities. Train a new one.",
            stacklevel=2,
        )
    return compiled


def _turns_rows_across_vocabularies(compiled: CompiledProgram) -> bool:
    """Release 0.1.0 did, where subjects and objects had a table each."""
    if not (compiled.declarations.inverse and compiled.weights):
        return False
    subjects, objects = (
        compiled.layout.vocabularies.get(slot_axis(slot)) for slot in compiled.goal.columns[:3:2]
    )
    return subjects is not None and objects is not None and subjects.symbols != objects.symbols


def _restore(state: dict[str, Any], operator_shape: OperatorShape) -> CompiledProgram:
    source = Source(state["sources"], state["includes"], None, state["facts"], state["limits"])
    setting = state["setting"]
    hidden = (setting["hide"],) if setting["inverse"] and setting["hide"] else ()
    declarations = Declarations(
        constants=state["constants"],
        facts=source.facts,
        operator_shape=operator_shape,
        limits=source.limits,
        **{"inverted": hidden, **setting},
    )
    graph, roots, layout = state["graph"], state["roots"], state["layout"]
    graph.check(roots)
    known = Known(layout, state["weights"], not state["weights"], {}, state["inputs"])
    equations = derive(state["goal"], graph, roots, declarations, known)
    compiled = CompiledProgram(source, state["asked"], declarations, equations, state["outline"])
    plain = {x: state[x] for x in ("inputs", "weights", "fallback", "reads_facts") if x in state}
    return replace(compiled.having_met(state["goals"]), **plain)


class _Writer:
    """Lists stay lists. Anything else that JSON lacks is an object with one key, its type."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._vocabularies: dict[int, int] = {}

    def encode(self, value: Any) -> object:
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, list):
            return value if _PLAIN.issuperset(map(type, value)) else list(map(self.encode, value))
        if isinstance(value, tuple):
            return {"tuple": self.encode(list(value))}
        if isinstance(value, Mapping):
            return {"dict": [[self.encode(key), self.encode(x)] for key, x in value.items()]}
        if isinstance(value, np.ndarray):
            name = f"{len(self._archive.namelist())}.npy"
            with self._archive.open(name, "w", force_zip64=True) as file:
                np.lib.format.write_array(file, value, allow_pickle=False)
            return {"array": name}
        if sparse.issparse(value):
            return {"sparse": self.encode([value.data, value.indices, value.indptr, value.shape])}
        if isinstance(value, Vocabulary):
            if id(value) in self._vocabularies:
                return {"same": self._vocabularies[id(value)]}
            self._vocabularies[id(value)] = len(self._vocabularies)
            return {"Vocabulary": self.encode([value.symbols, value.count, value.closed])}
        assert is_dataclass(value), type(value)
        parts = [self.encode(getattr(value, field.name)) for field in fields(value)]
        return {_RECORD_NAMES[type(value)]: parts}


class _Reader:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._vocabularies: list[Vocabulary] = []

    def decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return value if _PLAIN.issuperset(map(type, value)) else list(map(self.decode, value))
        if not isinstance(value, dict):
            return value
        ((kind, content),) = value.items()
        if kind == "array":
            return np.lib.format.read_array(io.BytesIO(self._archive.read(content)))
        if kind == "same":
            return self._vocabularies[content]
        parts = self.decode(content)
        if kind in ("tuple", "dict"):
            return tuple(parts) if kind == "tuple" else dict(parts)
        if kind == "sparse":
            matrix = sparse.csr_array(tuple(parts[:3]), shape=parts[3])
            matrix.check_format()
            return matrix
        if kind == "Vocabulary":
            self._vocabularies.append(Vocabulary(*parts))
            return self._vocabularies[-1]
        return _RECORDS[kind](*parts)
