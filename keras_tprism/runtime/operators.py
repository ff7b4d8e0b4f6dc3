"""The operators that a clause can wrap round its body. To add one, add it to a table here."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Iterable, Mapping

import keras
from keras import ops

from keras_tprism.equations.form import ANY_SIZE
from keras_tprism.logic import terms
from keras_tprism.logic.terms import Struct, Term
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.keras_internals import has_training_state
from keras_tprism.runtime.operands import size_of

_NORM_EPSILON = 1e-5
_ODD_LENGTH = 61  # What a function is tried on, in place of an axis of any size.


def safe_sqrt(x: Array) -> Array:
    """The square root, with a gradient of zero at zero in place of infinity."""
    zero = ops.equal(x, 0)
    return ops.where(zero, ops.zeros_like(x), ops.sqrt(ops.where(zero, ops.ones_like(x), x)))


def _min1(x: Array) -> Array:
    # No gradient at 1 itself, where a cycle that has saturated would otherwise feed it forever.
    return ops.where(x >= 1, ops.ones_like(x), ops.where(x < 0, ops.zeros_like(x), x))


def _rms_norm(x: Array) -> Array:
    # In half precision, the square of 256 would overflow.
    dtype = keras.backend.standardize_dtype(x.dtype)
    wide = ops.cast(x, "float64" if dtype == "float64" else "float32")
    return ops.cast(wide * ops.rsqrt(_mean(ops.square(wide)) + _NORM_EPSILON), dtype)


def _mean(x: Array) -> Array:
    # Keras's own mean rounds a float64 to a float32 on the way.
    return ops.sum(x, axis=-1, keepdims=True) / ops.cast(size_of(x, -1), x.dtype)


def along_sequence(operator: Term, x: Array, mask: Array) -> Array:
    """One of `ON_LAST_INDEX`, as if the entries were not there at which `mask` and `x` are 0."""
    if operator not in ("rms_norm", "layer_norm"):
        lowest = -3e4 if keras.backend.standardize_dtype(x.dtype) == "float16" else -1e30
        return ON_LAST_INDEX[str(operator)](x + (1 - mask) * lowest)
    share = _mean(mask)
    share = ops.where(share > 0, share, ops.ones_like(share))
    x = x - mask * _mean(x) / share if operator == "layer_norm" else x
    return _rms_norm(x * ops.rsqrt(share)) * ops.sqrt(share)


ELEMENTWISE: dict[str, Callable[[Array], Array]] = {
    "abs": ops.abs,
    "exp": ops.exp,
    "log": ops.log,
    "min1": _min1,
    "neg": ops.negative,
    "reciprocal": ops.reciprocal,
    "sqrt": safe_sqrt,
    "square": ops.square,
}
ON_LAST_INDEX: dict[str, Callable[[Array], Array]] = {
    "softmax": lambda x: ops.exp(ops.log_softmax(x)) if x.shape[-1] == 1 else ops.softmax(x),
    "log_softmax": ops.log_softmax,
    "sparsemax": ops.sparsemax,
    "rms_norm": _rms_norm,
    "layer_norm": lambda x: _rms_norm(x - _mean(x)),
}
REDUCING: dict[str, Callable[[Array], Array]] = {
    "l1_norm": lambda x: ops.sum(ops.abs(x), axis=-1),
    "l2_norm": lambda x: safe_sqrt(ops.sum(ops.square(x), axis=-1)),
}
_ACTIVATIONS = {
    name: getattr(keras.activations, name)
    for name in dir(keras.activations)
    if not name.startswith("_") and name not in ("get", "serialize", "deserialize", "threshold")
}
_PARTIAL = ("exp", "exponential", "log", "reciprocal", "sqrt")
_BUILT_IN = _ACTIVATIONS | ELEMENTWISE | ON_LAST_INDEX | REDUCING


def dropout_rate(operator: Term) -> float | None:
    """The rate of `dropout(Rate)`, or None for any other operator."""
    if not (isinstance(operator, Struct) and operator.name == "dropout"):
        return None
    rate = operator.args[0]
    if len(operator.args) != 1 or not isinstance(rate, int | float) or not 0 <= rate < 1:
        raise ValueError(
            f"dropout takes a rate from 0 to below 1. Received: {terms.show(operator)}"
        )
    return float(rate)


class Operators:
    """The built-in operators and the user's, whose names come first."""

    def __init__(self, given: Mapping[str, Callable]) -> None:
        self.given = dict(given)
        self.may_build = False  # A Keras layer is built once, so only when the sizes are final.
        self._shapes: dict[tuple, tuple[int, ...]] = {}

    def function(self, operator: Term) -> Callable | None:
        """The function of an operator that needs only its input, and acts on any leading axes."""
        built_in = isinstance(operator, str) and operator not in self.given
        return _BUILT_IN.get(str(operator)) if built_in else None

    def shape(self, operator: Term, sizes: tuple[int | None, ...]) -> int | tuple[int, ...] | None:
        """See `equations.form.OperatorShape`."""
        if dropout_rate(operator) is not None:
            return 0
        name = terms.show(operator)
        if operator not in self.given and operator not in _BUILT_IN:
            near = difflib.get_close_matches(name, [*self.given, *_BUILT_IN], 1)
            hint = f" Did you mean {near[0]}?" if near else ""
            raise ValueError(
                f"unknown operator {name}.{hint} Use a Keras activation, a built-in operator, or "
                f"pass your own in operators={{{name!r}: ...}}."
            )
        if operator not in self.given and operator != "glu":
            if not sizes and (operator in ON_LAST_INDEX or operator in REDUCING):
                raise ValueError(
                    f"{name} acts on the last free index, but this body has none. To keep an "
                    "index that occurs twice, name it in free/1."
                )
            return int(operator in REDUCING)
        function = self.given.get(operator) or _BUILT_IN[operator]
        unbuilt = isinstance(function, keras.Layer) and not function.built
        if None in sizes or (unbuilt and not self.may_build):
            return None
        if (operator, sizes) not in self._shapes:
            self._shapes[operator, sizes] = _result_shape(name, function, sizes)
        return self._shapes[operator, sizes]

    def may_overflow(self, operators: Iterable[Term]) -> bool:
        """Whether one of them may make infinity or NaN of a finite number."""
        return any(x in self.given or x in _PARTIAL for x in operators)

    def is_repeatable(self, operator: Term) -> bool:
        """Whether two calls in training give the same result and leave no state behind."""
        layer = self.given.get(operator) if isinstance(operator, str) else None
        return not (isinstance(layer, keras.Layer) and has_training_state(layer))


def _result_shape(name: str, function: Callable, sizes: tuple) -> tuple[int, ...]:
    rows, symbolic = 3, isinstance(function, keras.Layer)
    length = None if symbolic else _ODD_LENGTH
    given = tuple(length if size == ANY_SIZE else size for size in sizes)
    try:
        result = function(
            keras.KerasTensor((None, *given)) if symbolic else ops.ones((rows, *given))
        )
        shape = tuple(result.shape)
    except Exception as error:  # The user's function may raise anything.
        raise ValueError(
            f"shape mismatch: the operator {name} failed on an input of shape "
            f"{('batch', *given)}: {error}"
        ) from error
    after = tuple(ANY_SIZE if n == length and ANY_SIZE in sizes else n for n in shape[1:])
    moved = any(n == ANY_SIZE and sizes[k : k + 1] != (n,) for k, n in enumerate(after))
    if shape[:1] not in ((rows,), (None,)) or None in after or moved:
        raise ValueError(
            f"the operator {name} must keep its input's first axis, which is the batch"
            f"{', and leave an axis of size None in its place' * moved}. It turned "
            f"{(rows, *given)} into {shape}."
        )
    return after
