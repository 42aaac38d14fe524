"""What the components have to do with the sample sheet."""

from collections.abc import Sequence

import numpy as np

from hdlss_backends import to_host

from .._decomposition.results import PCAResult
from .._labels.columns import number_labels
from .._labels.lookup import Samples, named_columns, parts_of
from .._labels.sheets import Column
from .._types import Sheet
from ._shared import Axes, as_text, axes_or_new, check_fit, fitting_font_size

_DIGITS_OF_A_CELL = 3


def _explained_share(scores: np.ndarray, column: Column) -> np.ndarray | None:
    """Return the adjusted R squared of each component, or None if the column leaves nothing to compare."""
    rows = [row for row, value in enumerate(column.values) if value is not None]
    known = column.some(rows)
    if len(rows) < 3:
        return None
    centred = scores[rows] - scores[rows].mean(axis=0)
    if known.holds_labels:
        codes, labels = number_labels([str(value) for value in known.values], "sheet")
        sums = np.zeros((len(labels), scores.shape[1]))
        np.add.at(sums, codes, centred)
        explained = np.sum(sums**2 / np.bincount(codes)[:, None], axis=0)
        n_terms = len(labels) - 1
    else:
        values = np.array(known.values, float)
        if not np.isfinite(values).all():
            raise ValueError(f"The column {column.name!r} holds an infinite value.")
        values -= values.mean()
        n_terms = int(np.ptp(values) > 0)
        explained = (values @ centred) ** 2 / (values @ values or 1)
    if not 0 < n_terms < len(rows) - 1:
        return None
    total = np.sum(centred**2, axis=0)
    r_squared = explained / np.where(total > 0, total, np.inf)
    return np.maximum(1 - (1 - r_squared) * (len(rows) - 1) / (len(rows) - 1 - n_terms), 0)


def associations(
    fit: PCAResult, sheet: Sheet, columns: Sequence[str] | None = None, *, ax: Axes | None = None
) -> Axes:
    """The share of each component's scores that each column of the sample sheet explains, in per cent.

    It is the adjusted R squared of one column at a time, so a column with many labels gains nothing by
    chance. Labels get a mean each, and a quantity a line. A column's gaps leave those samples out of its row.

    Args:
        fit: Any decomposition.
        sheet: A table of the training samples, or their AnnData.
        columns: Which to show. By default all, except those that are constant or name each sample.
        ax: Matplotlib axes.

    Examples:
        >>> import hdlss
        >>> data = hdlss.datasets.load_leukemia()
        >>> ax = hdlss.plot.associations(hdlss.pca(data.X, 5), data.samples)

    References:
        The manual, under "Plots".
    """
    check_fit(fit)
    scores = to_host(fit.scores).astype(float)
    samples = Samples(fit._samples, len(scores), sheet)
    names = list(parts_of(samples) if columns is None else [columns] if isinstance(columns, str) else columns)
    shares = {}
    for column in named_columns(names, samples, "columns"):
        share = _explained_share(scores, column)
        if share is not None:
            shares[as_text(column.name)] = 100 * share
        elif columns is not None:
            raise ValueError(f"The column {column.name!r} is constant, or has a label for each sample.")
    if not shares:
        raise ValueError("Every column of the sheet is constant, or has a label for each sample.")

    table = np.array(list(shares.values()))
    ax = axes_or_new(ax)
    image = ax.imshow(table, cmap="Blues", vmin=0, vmax=100, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="Share of the scores explained (%)")
    row_size = fitting_font_size(ax, ax.bbox.height / len(table))
    ax.set_yticks(range(len(table)), list(shares), fontsize=row_size)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set_xlabel("Component")
    cell_size = min(
        row_size, fitting_font_size(ax, ax.bbox.width / fit.n_components / _DIGITS_OF_A_CELL * 1.6)
    )
    for (row, component), share in np.ndenumerate(table):
        colour = "white" if share > 60 else "black"
        ax.text(component, row, f"{share:.0f}", ha="center", va="center", color=colour, fontsize=cell_size)
    return ax
