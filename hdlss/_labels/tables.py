"""Results as tables that carry the names."""

import ast
import datetime
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from hdlss_backends import is_instance, to_host

from .._errors import import_extra
from .._names.matching import ABSENT, locate, order_of
from .._names.names import Labels, Names, index_labels, listed
from .._sources.annotated import is_data_array
from .._sources.frames import as_narwhals, is_frame
from .._sources.readable import frame_of
from .._sources.rows import is_series
from .._types import Data


def as_index(names: Sequence[Any], kind: str | None) -> Any:
    """Labels in the type that they had before they became text."""
    pd = import_extra("pandas", "pandas")
    if kind in ("int64", "float32", "float64"):
        return pd.Index(np.array(names).astype(kind))
    if kind == "date":
        return pd.Index([datetime.date.fromisoformat(name) for name in names])
    if kind == "tuple":
        with suppress(ValueError, SyntaxError):  # a part that is no number or text stays text
            return pd.MultiIndex.from_tuples([ast.literal_eval(name) for name in names])
    elif kind is not None and kind.startswith("datetime"):
        zone = None if kind == "datetime" or "," not in kind else pd.api.types.pandas_dtype(kind).tz
        moments = pd.to_datetime(list(names), format="ISO8601", utc=zone is not None)
        return moments if zone is None else moments.tz_convert(zone)
    elif kind is not None:
        return pd.to_timedelta(list(names)) if kind.startswith("timedelta") else pd.Index(names).astype(kind)
    return pd.Index(names)


def table(
    columns: Mapping[str, Any],
    names: Labels | None,
    noun: str | None,
    rows: np.ndarray | None = None,
    as_given: bool = False,
) -> Any:
    """A pandas frame, indexed by name or else by position. `rows` keeps only some."""
    pd = import_extra("pandas", "pandas")
    values = {name: to_host(column) for name, column in columns.items()}
    rows = np.arange(len(next(iter(values.values())))) if rows is None else rows
    kind = getattr(names, "kind", None) if as_given else None
    index = pd.Index(rows) if names is None else as_index([names[row] for row in rows.tolist()], kind)
    index = index if index.nlevels > 1 else index.rename(noun)
    return pd.DataFrame({name: column[rows] for name, column in values.items()}, index=index)


def scores_by_name(frame: Any, count: int) -> np.ndarray:
    """A frame of scores as an array, in the order of the numbers that end its columns' names."""
    table = as_narwhals(frame)[0]
    names = list(map(str, table.columns))
    wanted = [f"component_{index}" for index in range(count)]
    parts = [re.fullmatch(r"(\D*)(\d+)", name) for name in names]
    if set(wanted) & set(names):
        absent = [name for name in wanted if name not in names]
        if absent:
            raise ValueError(f"scores lacks the columns {listed(absent)}.")
        order = [names.index(name) for name in wanted]
    elif all(parts) and len({part[1] for part in parts if part}) == 1:
        order = np.argsort([int(part[2]) for part in parts if part]).tolist()
    else:
        order = list(range(len(names)))
    return np.array(table.to_numpy()[:, order], float)


def is_table(X: Data) -> bool:
    return is_frame(X) or is_series(X)


def with_columns(frame: Any, values: np.ndarray, places: np.ndarray, names: Labels | None) -> Any:
    """A copy with these values in the columns at `places`. `ABSENT` ones are added, under their `names`."""
    if is_series(frame):
        return with_columns(frame.to_frame().T, values, places, names).iloc[0].rename(frame.name)
    added = [(names or range(len(places)))[place] for place in np.flatnonzero(places == ABSENT).tolist()]
    if is_instance(frame, "pandas", "DataFrame"):
        import pandas as pd

        others = np.setdiff1d(np.arange(frame.shape[1]), places)
        joined = pd.concat(
            [pd.DataFrame(values, frame.index), *[frame.iloc[:, others]] * bool(others.size)], axis=1
        )
        order = np.argsort(np.r_[np.where(places == ABSENT, frame.shape[1], places), others], kind="stable")
        labels = (
            frame.columns.append(as_index(added, getattr(names, "kind", None))) if added else frame.columns
        )
        return joined.iloc[:, order].set_axis(labels, axis=1)
    import narwhals as nw

    table = nw.from_native(frame)
    own = as_narwhals(frame)[0].columns
    new = iter(added)
    labels = [str(next(new)) if place == ABSENT else own[place] for place in places.tolist()]
    columns = (
        nw.new_series(label, row, backend=table.implementation)
        for label, row in zip(labels, values.T, strict=True)
    )
    return table.with_columns(*columns).to_native()


def like_input(X: Data, values: np.ndarray, samples: Names, features: Names) -> Any:
    """Return new values of the shape of `X` in a container that keeps its names, if it has any."""
    if is_data_array(X):
        return X.copy(data=values)
    if is_frame(X):
        return with_columns(X, values, np.arange(values.shape[-1]), None)
    # The positions of counts' features and the entries of a tree are no names that a user gave.
    has_feature_names = isinstance(features.shown, tuple) and isinstance(features.shown[0], str)
    if values.ndim == 2 and (samples.shown is not None or has_feature_names):
        return frame_of(values, samples, features)
    return values


def component_columns(rows: np.ndarray) -> dict[str, np.ndarray]:
    return {f"component_{index}": row for index, row in enumerate(rows)}


def for_anndata(
    adata: Any, scores: np.ndarray, samples: Names, components: np.ndarray, features: Names
) -> tuple[np.ndarray, np.ndarray]:
    """Scores and components in the order of an AnnData, with zeros for features that the fit lacks."""

    def own(names: Names, wanted: Labels) -> Labels | None:
        return max(
            (side for side in names if side), key=lambda side: len(set(side) & set(wanted)), default=None
        )

    observations = index_labels(adata.obs_names)
    variables = index_labels(adata.var_names)
    rows = order_of(Names.of(observations), adata.n_obs, own(samples, observations), "The fit")
    columns = locate(Names.of(variables), own(features, variables), "The fit", "AnnData's feature")
    for found, names, noun in ((rows, observations, "obs"), (columns, variables, "var")):
        counts = Counter(() if found is None else found[found != ABSENT].tolist())
        if found is not None and (
            repeated := [n for n, at in zip(names, found, strict=True) if counts[at] > 1]
        ):
            raise ValueError(
                f"The AnnData repeats the names {listed(list(dict.fromkeys(repeated)))}, so the fit cannot "
                f"be matched to it. Call adata.{noun}_names_make_unique() before fitting."
            )
    scores = scores.copy() if rows is None else scores[rows]
    directions = (
        components.T.copy() if columns is None else components.T[columns] * (columns != ABSENT)[:, None]
    )
    if (len(scores), len(directions)) != adata.shape or not directions.any():
        raise ValueError(
            f"The fit has {len(scores)} samples and {components.shape[1]} features, which match those of the "
            f"AnnData, of shape {adata.shape}, neither by name nor by position."
        )
    return scores, directions
