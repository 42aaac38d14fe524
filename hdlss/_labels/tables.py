"""Results as tables that carry the names."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hdlss_backends import to_host

from .._errors import import_extra
from .._sources.names import Labels, Names, index_labels
from .matching import ABSENT, locate, order_of


def table(
    columns: Mapping[str, Any], names: Labels | None, noun: str | None, rows: np.ndarray | None = None
) -> Any:
    """A pandas frame, indexed by name or else by position. `rows` keeps only some."""
    pd = import_extra("pandas", "pandas")
    values = {name: to_host(column) for name, column in columns.items()}
    rows = np.arange(len(next(iter(values.values())))) if rows is None else rows
    index = pd.Index(rows if names is None else [names[row] for row in rows.tolist()], name=noun)
    return pd.DataFrame({name: column[rows] for name, column in values.items()}, index=index)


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

    observations, variables = index_labels(adata.obs_names), index_labels(adata.var_names)
    rows = order_of(Names.of(observations), adata.n_obs, own(samples, observations), "The fit")
    columns = locate(Names.of(variables), own(features, variables), "The fit", "AnnData's feature")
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
