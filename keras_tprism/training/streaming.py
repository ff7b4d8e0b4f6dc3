"""Training batches as a `tf.data.Dataset`: from a file that does not fit in memory, or an array."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from keras_tprism.data import iter_triples
from keras_tprism.data.text import FilePath
from keras_tprism.errors import DataError, require_count
from keras_tprism.layer import TPrismLayer

if TYPE_CHECKING:
    import tensorflow as tf


def stream(
    layer: TPrismLayer, path: FilePath, batch_size: int, *, seed: int = 0, **options: Any
) -> tf.data.Dataset:
    """A `tf.data.Dataset` of encoded batches, which reads the file anew in each epoch.

    Rows are shuffled within each chunk, so the file should not be sorted. Nor may it grow during
    a `fit`, since Keras ends every epoch where the first one ended.

    ```python
    layer.adapt(tp.iter_triples("facts.tsv"))
    model.fit(tp.stream(layer, "facts.tsv", 1024), epochs=3)
    ```

    Args:
        layer: A layer that has been adapted to the file.
        path: A file of facts.
        batch_size: The rows of a batch.
        seed: Seeds the shuffling, which differs from epoch to epoch.
        **options: As for `iter_triples`, such as `chunk_size`.
    """
    import tensorflow as tf

    if not isinstance(layer, TPrismLayer):
        raise TypeError(f"tp.stream takes a TPrismLayer. Received: {type(layer).__name__}")
    require_count("batch_size", batch_size)
    if Path(path).is_fifo():
        raise DataError(f"{path} is a pipe, which cannot be read again. Save it as a file first.")
    width = sum(role != "dense" for role in layer.roles.values())
    options = {"columns": width, **options}
    for first in iter_triples(path, **{**options, "chunk_size": 100}):
        layer.encode(first)  # An error that TensorFlow met would lose its type.
        break
    random = np.random.default_rng(seed)

    def chunks() -> Iterator[np.ndarray]:
        for frame in iter_triples(path, **options):
            yield random.permutation(layer.encode(frame))

    signature = tf.TensorSpec([None, width], "int32")
    dataset = tf.data.Dataset.from_generator(chunks, output_signature=signature)
    return _untuned(dataset.rebatch(batch_size))


def batches(rows: np.ndarray, batch_size: int) -> tf.data.Dataset:
    """The whole batches of an array's rows, in order."""
    import tensorflow as tf

    count = len(rows) // batch_size
    whole = rows[: count * batch_size].reshape(count, batch_size, *rows.shape[1:])
    return _untuned(tf.data.Dataset.from_tensor_slices(whole))


def _untuned(dataset: tf.data.Dataset) -> tf.data.Dataset:
    """On a busy machine, tf.data's tuning thread can sleep through its cancellation. The end of
    an epoch then waits for it, for up to a minute."""
    import tensorflow as tf

    options = tf.data.Options()
    options.autotune.enabled = False
    return dataset.with_options(options)
