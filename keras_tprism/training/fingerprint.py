"""Tells one training run from another, so that only the same one is resumed or shared."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from types import FunctionType

import keras
import numpy as np
import pandas as pd
from keras import ops

from keras_tprism.layer import TPrismLayer
from keras_tprism.training.settings import Settings

_NUMBERED_NAME = re.compile(r"_\d+'")  # Keras numbers the layers that a process makes.


def fingerprint(
    layer: TPrismLayer,
    operators: Mapping[str, Callable],
    settings: Settings,
    frames: Sequence[pd.DataFrame],
) -> str:
    """Differs between any two runs, unless they differ only in when they stop."""
    compiled, config = layer.program, layer.get_config()
    described = [
        replace(settings, epochs=1, patience=1, minutes=None, steps=settings.steps and 1),
        compiled.source.sources,
        compiled.declarations.constraints,
        compiled.declarations.hide,
        compiled.declarations.labels,
        layer.goal,
        layer.dtype_policy.name,
        keras.backend.backend(),
        compiled.layout.sizes,
        [tuple(weight.shape) for weight in layer.variables],
        [vocabulary.digest for vocabulary in compiled.layout.vocabularies.values()],
        [table.values for table in compiled.declarations.facts.values()],
        {name: _described(operators[name], x) for name, x in sorted(config["operators"])},
        {**(config["loss"]["config"]), "name": config["loss"]["class_name"]},
        [config[name] for name in ("regularizer", "semiring", "seed", "both_ways")],
    ]
    digest = hashlib.sha256(repr(described).encode())
    for array in _arrays(layer, operators.values(), frames):
        digest.update(repr(array.shape).encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def _described(operator: Callable, serialized: object) -> object:
    if not isinstance(operator, FunctionType):
        return _NUMBERED_NAME.sub("'", repr(serialized))
    code, cells = operator.__code__, [cell.cell_contents for cell in operator.__closure__ or ()]
    held = [*code.co_consts, *(operator.__defaults__ or ()), *cells]
    return code.co_code, code.co_names, [x for x in held if isinstance(x, int | float | str)]


def _arrays(
    layer: TPrismLayer, operators: Iterable[Callable], frames: Sequence[pd.DataFrame]
) -> Iterator[np.ndarray]:
    """The rows, facts and constants, and the weights of operators that do not learn."""
    declarations = layer.program.declarations
    for frame in frames:
        yield pd.util.hash_pandas_object(frame.astype(str), index=False).to_numpy()
    yield from (table.codes for table in declarations.facts.values())
    for x in declarations.constants.values():
        yield from [x] if isinstance(x, np.ndarray) else (x.data, x.indices, x.indptr)
    for operator in operators:
        if isinstance(operator, keras.Layer) and not operator.trainable:
            yield from map(ops.convert_to_numpy, operator.weights)
