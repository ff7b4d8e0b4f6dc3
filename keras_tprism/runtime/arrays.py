"""Names for what each backend gives a type of its own, so that mypy cannot check it."""

from typing import Any, TypeAlias

Array: TypeAlias = Any  # A tensor of whichever backend is in use.
Size: TypeAlias = Any  # An integer, or a scalar tensor where it is known only when the step runs.
