"""Plots of a run and of a table. They need `pip install 'keras-tprism[plot]'`."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Protocol

import keras
import numpy as np
import pandas as pd

from keras_tprism.errors import DataError, TPrismError
from keras_tprism.logic.terms import Term
from keras_tprism.logic.vocabulary import Vocabulary
from keras_tprism.ranking.nearest import positions_in, table_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.transforms import Bbox

Groups = Mapping[Term, Hashable] | pd.Series | Sequence[Hashable]
History = pd.DataFrame | dict[str, list[float]]


class HasHistory(Protocol):
    @property
    def history(self) -> History: ...


def learning_curves(history: HasHistory | History) -> Figure:
    """Plots the loss by epoch, and beside it any metrics, with the best validation MRR marked.

    Args:
        history: What `tp.train` or `model.fit` returns, or its `history`.

    Example:

    ```python
    tp.plots.learning_curves(run).savefig("curves.png")
    ```
    """
    frame = pd.DataFrame(history.history if hasattr(history, "history") else history)
    if frame.empty:
        raise DataError("The history is empty: there is nothing to plot.")
    frame = frame.set_index("epoch") if "epoch" in frame else frame.set_axis(frame.index + 1)
    names = [x for x in frame.columns if x not in ("seconds", "learning_rate")]
    panels = {
        "Loss": [x for x in names if x.endswith("loss")],
        "Metrics": [x for x in names if not x.endswith(("loss", "mean_rank"))],
    }
    panels = {title: columns for title, columns in panels.items() if columns}
    figure = _pyplot().figure(figsize=(5 * len(panels), 3.6), layout="constrained")
    for number, (title, columns) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(1, len(panels), number, title=title, xlabel="Epoch")
        for name in columns:
            axes.plot(frame.index, frame[name], marker=".", label=name)
        if "val_mrr" in columns:
            best = frame["val_mrr"][::-1].idxmax()
            axes.axvline(best, color="grey", linestyle=":", label=f"best MRR, epoch {best}")
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.grid(alpha=0.3)
        axes.legend()
    return figure


def embeddings(
    model: keras.Layer,
    table: str | None = None,
    *,
    symbols: Sequence[Term] | None = None,
    groups: Groups | None = None,
    labels: int = 40,
) -> Figure:
    """Plots a table's rows on their first two principal components.

    Args:
        model: A model of one `TPrismLayer`, or the layer.
        table: The table's name in the program. By default that of the goal's subjects.
        symbols: The rows to plot, in place of all.
        groups: Each symbol's group, which gives it its colour: by symbol, or as a list in the
            order of the rows. Those without one are grey.
        labels: The most names to write. A name that would cover another is left out.

    Example:

    ```python
    tp.plots.embeddings(model, symbols=["austria", "france", "peru"]).savefig("countries.png")
    ```
    """
    frame = table_of(model, table)
    if symbols is not None:
        frame = frame.iloc[positions_in(frame, list(symbols))]
    if len(frame) < 2:
        raise DataError(f"A plot needs at least two symbols. Received: {list(frame.index)}")
    codes, names = pd.factorize(_group_of_each(frame.index, groups), sort=True)
    points, shares = _principal_components(frame.to_numpy())
    figure = _pyplot().figure(figsize=(8, 6), layout="constrained")
    axes = figure.add_subplot(
        xlabel=f"First component ({shares[0]:.0%} of the variance)",
        ylabel=f"Second component ({shares[1]:.0%})",
    )
    size = float(np.clip(8000 / len(frame), 2, 30))
    if (codes < 0).any():
        axes.scatter(*points[codes < 0].T, s=size, color="lightgrey" if len(names) else None)
    marks = [
        axes.scatter(*points[codes == n].T, s=size, color=f"C{n % 10}", marker="os^Dv"[n // 10 % 5])
        for n in range(len(names))
    ]
    if marks:
        legend = figure.legend(marks, list(map(str, names)), loc="outside right upper")
        for text in legend.get_texts():
            text.set_parse_math(False)
    axes.margins(0.1)
    figure.draw_without_rendering()
    _write_names(axes, points, frame.index, labels)
    return figure


def _group_of_each(symbols: pd.Index, groups: Groups | None) -> pd.Series:
    if groups is not None and not isinstance(groups, Mapping | pd.Series):
        if len(groups) != len(symbols):
            raise DataError(f"There are {len(groups):,} groups for {len(symbols):,} symbols.")
        return pd.Series(list(groups))
    given: dict = {} if groups is None else dict(groups.items())
    by_row = dict(zip(Vocabulary(list(symbols)).ids(list(given)), given.values(), strict=True))
    if list(by_row) == [-1]:
        warnings.warn(
            f"No key of `groups`, such as {next(iter(given))!r}, is a plotted symbol. Index the "
            "groups by symbol, or pass a list in the order of `symbols`.",
            stacklevel=3,
        )
    return pd.Series([by_row.get(n) for n in range(len(symbols))])


def _principal_components(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centred = np.pad(rows - rows.mean(axis=0), ((0, 0), (0, max(0, 2 - rows.shape[1]))))
    sample = centred[:: len(centred) // 20_000 + 1]
    _, lengths, directions = np.linalg.svd(sample, full_matrices=False)
    return centred @ directions[:2].T, lengths[:2] ** 2 / (np.sum(lengths**2) or 1)


def _write_names(axes: Axes, points: np.ndarray, names: pd.Index, most: int) -> None:
    taken: list[Bbox] = []
    for n in np.random.default_rng(0).permutation(len(points))[: 10 * most]:
        if len(taken) == most:
            break
        text = axes.annotate(
            str(names[n]),
            tuple(points[n]),
            xytext=(0, 4),
            textcoords="offset points",
            ha="center",
            fontsize=8,
            parse_math=False,
            in_layout=False,
        )
        box = text.get_window_extent().padded(2)
        if box.count_overlaps(taken):
            text.remove()
        else:
            taken.append(box)


def _pyplot() -> ModuleType:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise TPrismError("Plots need matplotlib: pip install 'keras-tprism[plot]'") from error
    return pyplot
