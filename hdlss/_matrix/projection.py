"""Project samples that a fit has not seen."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hdlss_backends import Array, backend_of, to_host

from .._conditions import first_true, happens, in_problem, may_happen
from .._errors import warn
from .._linalg.systems import solve_each
from .._linalg.vectors import diagonal, epsilon, identity, inner_products, sqrt_or_zero
from .._passes import faults, kernels
from .._sources.storage import Storage
from .._types import Data
from ..warnings import FailedSampleWarning
from .fitted import (
    Fitted,
    matched_to,
)


def project_new_samples(X: Data, fit: Fitted, given: Mapping[str, Any], with_norms: bool = False) -> Array:
    """Scores (..., n, m), in the floating type of `X`, with no copy of it.

    `with_norms` adds a column with the squared length of each unscaled sample, and puts gaps at the mean.
    """
    with matched_to(X, fit, given) as new:
        storage = new.storage
        if not new.missing or with_norms:
            kernel = kernels.project_with_norms if with_norms else kernels.project
            scores = new.sweep(kernel, ("directions",), is_lazy=not with_norms)["product"].mT
        else:
            found = new.sweep(kernels.project_observed, ("directions", "components"))
            n_read = new.sliced["components"].shape[-1]
            spares = fit.provenance._spares_failed_samples
            if not spares:
                faults.check_observed(found["absent"] == n_read, storage)
            incomplete = (found["absent"] > 0) | (n_read < new.components.shape[-1])
            scores = _fitted_on_observed(found, new.components, incomplete, storage, spares)
        return storage.backend.xp.astype(scores, storage.dtype, copy=False)


def warn_of_failed(storage: Storage, has_failed: np.ndarray) -> None:
    rows = np.flatnonzero(has_failed.reshape(-1, storage.shape[-2]).any(axis=0)).tolist()
    warn(
        FailedSampleWarning,
        f"Too little is observed to score {storage.describe_rows(rows)}, so the result has NaN there. Remove "
        "such samples to avoid this warning.",
    )


def _fitted_on_observed(
    found: dict[str, Array], components: Array, incomplete: Array, storage: Storage, spares_failures: bool
) -> Array:
    """Fit each incomplete sample to the components by least squares, and score that fitted sample.

    A sample whose features do not determine its scores is refused, or with `spares_failures` gets NaN.
    """
    backend = backend_of(components)
    xp = backend.xp
    scores = found["product"].mT
    if not may_happen(incomplete):
        return scores
    count = components.shape[-2]
    complete = inner_products(components, components)
    lengths = sqrt_or_zero(diagonal(complete))[..., None, :]
    overlap = xp.moveaxis(found["overlap"], -1, -3) / (lengths[..., None] * lengths[..., None, :])
    overlap = xp.where(incomplete[..., None], overlap, identity(count, overlap))
    least = 100 * epsilon(overlap)
    # By elimination, since a library's solver waits for its status, and may miss a singular system.
    solved = solve_each(xp.moveaxis(overlap, -3, -1), (scores / lengths).mT, least, strict=True).mT
    undetermined = xp.any(xp.isnan(solved), axis=-1)
    if spares_failures and happens(undetermined):
        warn_of_failed(storage, to_host(undetermined))
    elif happens(undetermined):
        place = first_true(undetermined)
        component = int(np.argmax(np.abs(np.linalg.eigh(to_host(overlap[(*place, ...)]))[1][:, 0])))
        raise ValueError(
            f"R{storage.place(place[-1])[1:]}{in_problem(place[:-1])} of X has too few of the features "
            f"of component {component} to score it. Remove that sample, or use fewer or less sparse "
            "components."
        )
    return xp.where(incomplete, solved / lengths @ complete, scores)
