"""Samples that come one by one: a list of rows, or one Series."""

from collections.abc import Mapping

import numpy as np

from hdlss_backends import is_instance

from .._names.names import index_labels, listed
from .._types import Data
from .annotated import is_data_array
from .arrays import is_on_device
from .frames import is_frame, open_frame
from .genotypes.files import JOINING
from .genotypes.source import Genotypes
from .request import Named, Request


def is_series(X: Data) -> bool:
    return is_instance(X, "pandas", "Series")


def open_series(X: Data, request: Request) -> Named:
    return Named(X.to_frame().T if request.new_samples else X.to_numpy(), None, None)


def is_list(X: Data) -> bool:
    return isinstance(X, (list, tuple))


def open_list(X: Data, request: Request) -> Named:
    if any(isinstance(row, Genotypes) for row in X):
        raise TypeError(f"X is a list of opened genotype files. {JOINING}")
    if any(map(is_on_device, X)):
        raise TypeError("X is a list of arrays; stack them into one array with their own library.")
    rows = [row.to_pandas() if is_data_array(row) and row.ndim in (1, 2) else row for row in X]
    if rows and all(map(is_series, rows)):
        import pandas as pd

        if all(row.index.equals(rows[0].index) for row in rows) and not rows[0].index.is_unique:
            return Named(np.asarray(rows), None, index_labels(rows[0].index))
        table = pd.DataFrame(rows)
        named = all(row.name is not None for row in rows)
        return Named(table if named else table.reset_index(drop=True), None, None)
    if rows and all(map(is_frame, rows)):
        return _stack_tables([open_frame(row, Request()) for row in rows])
    if any(isinstance(row, Mapping) for row in rows):
        raise TypeError(
            "X is a list of mappings; pass pandas.DataFrame(X), or hdlss.from_samples(X) if they hold arrays."
        )
    try:
        return Named(
            np.ma.array(rows) if any(map(np.ma.isMaskedArray, rows)) else np.asarray(rows), None, None
        )
    except ValueError as error:
        raise ValueError("The rows of X differ in length; give every sample the same features.") from error


def _stack_tables(tables: list[Named]) -> Named:
    """A stack of problems, with their columns and any shared rows in the order of the first."""
    first = tables[0]
    problems = []
    shared_samples = first.samples is not None and all(
        len(set(first.samples)) == len(first.samples) and set(table.samples or ()) == set(first.samples)
        for table in tables
    )
    for values, samples, features, *_ in tables:
        position = {name: place for place, name in enumerate(map(str, features or ()))}
        wanted = list(map(str, first.features or ()))
        differing = sorted(position.keys() ^ set(wanted))
        if differing:
            raise ValueError(f"The frames in X differ in their columns: {listed(differing)}.")
        values = (values.toarray() if hasattr(values, "toarray") else values)[
            :, [position[name] for name in wanted]
        ]
        if shared_samples:
            row_of = {name: place for place, name in enumerate(samples or ())}
            values = values[[row_of[name] for name in first.samples or ()]]
        problems.append(values)
    return Named(problems, first.samples if shared_samples else None, first.features)
