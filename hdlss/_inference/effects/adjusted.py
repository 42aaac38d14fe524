"""The data less the effects of its covariates, for plots and for export."""

import math
from typing import Any, Unpack

import numpy as np

from hdlss_backends import NUMPY, Array, Block, Partial, decoded
from hdlss_backends.operations import means

from ..._docstrings import documented
from ..._errors import warn
from ..._labels import tables
from ..._labels.designs import Design, apply_formula, learn_terms
from ..._matrix import CentredMatrix, Needs, opened, read, regress
from ..._matrix.prepared import Prepared
from ..._options import READING, ReadingOptions, check_keywords
from ..._samples.cohort import Cohort
from ..._types import Data, Sheet
from ...warnings import InestimableWarning
from .question import read_effect, span

_CONFOUNDED = 1e-5  # of a column's length: with less outside the span of what is kept, it lies in that span


def _regressors(cohort: Cohort, keep: Sheet) -> tuple[np.ndarray, np.ndarray]:
    """Return orthonormal columns for the mean and what is kept, and centred ones for what is removed."""
    kept = span(np.zeros((cohort.n_samples, 0)))
    if keep is not None:
        _, columns = apply_formula(read_effect(cohort, keep, "keep"), cohort.samples, "keep")
        design = Design.of(learn_terms(columns, cohort.samples, "keep"), columns, cohort.samples, "keep")
        kept = span(design.basis(columns, cohort.samples, "keep"))
    if cohort.model.basis is None:
        return kept, np.zeros((cohort.n_samples, 0))

    covariates = cohort.model.basis / math.sqrt(cohort.n_samples)
    _, lengths, directions = np.linalg.svd(covariates - kept @ (kept.T @ covariates), full_matrices=False)
    is_separable = lengths > _CONFOUNDED
    if not is_separable.any():
        raise ValueError("The covariates cannot be told apart from keep, so nothing could be removed.")
    if not is_separable.all():
        warn(
            InestimableWarning,
            f"{np.sum(~is_separable)} of the covariates' {len(lengths)} degrees of freedom cannot be told "
            "apart "
            "from keep, as when batches lie within groups. That part stays in the data.",
        )
    return kept, covariates @ directions[is_separable].T


def _without_covariates(block: Block, *, n_kept: int, design: Array, estimator: Array) -> Partial:
    """Regress each feature on the `design` (k, n), and subtract what its rows after `n_kept` explain."""
    slopes = regress(means(block).centred, design, estimator).coefficients
    # A column of this name gets back any constant that was taken off the feature on its way here.
    return Partial({}, {"level": decoded(block) - design[n_kept:, :].mT @ slopes[..., n_kept:, :]})


def _adjusted_values(data: CentredMatrix, keep: Sheet) -> Array:
    cohort = data.cohort
    cohort.require_memory((data.n_samples, data.n_features), 2, "Adjust a part of the features at a time.")
    kept, removed = _regressors(cohort, keep)
    design = np.c_[kept, removed].T
    if len(design) >= data.n_samples:
        raise ValueError(
            f"The mean, keep and the covariates take {len(design)} degrees of freedom of {data.n_samples} "
            "samples, which leaves none. Use fewer columns, and pass a quantity as floats."
        )
    arrays = {"design": design, "estimator": np.linalg.pinv(design).T}
    found = data.for_each_feature(
        _without_covariates,
        {"n_kept": kept.shape[1]},
        {name: cohort.output(cohort.asarray(array)) for name, array in arrays.items()},
        has_gaps=data.has_gaps,
        height=2 * len(design) ** 2 if data.has_gaps else 0,
    )
    return found["level"]


@documented(missing="mean")
def adjusted(X: Data, covariates: Sheet, keep: Sheet = None, **options: Unpack[ReadingOptions]) -> Any:
    """The data less the effects of batches or other covariates: batch correction, for plots and export.

    It equals limma's `removeBatchEffect` up to a constant for each feature, whose mean it keeps. **Do not
    test the result.** Its samples are no longer independent, so p-values come out too small. Give a test the
    original data and the covariates.

    A frame or a DataArray gives one like it. Other data with names gives a pandas frame, unless it is on a
    device, and the rest gives an array.

    Args:
        covariates: What to remove: an array, a Series, a frame or a dict of columns.
        keep: The effect of interest, in the same form. It is fitted beside the covariates and left in the
            data, so that a batch which holds more of one group does not take the group's effect with it.
        missing: Gaps stay gaps, and each feature is fitted on the samples that have it. `"raise"` refuses
            them.

    Examples:
        >>> import hdlss
        >>> print(hdlss.adjusted([[1.0], [3.0], [11.0], [13.0]], ["a", "a", "b", "b"]).ravel())
        [6. 8. 6. 8.]

    References:
        Smyth (2004), Statistical Applications in Genetics and Molecular Biology 3,
        doi:10.2202/1544-6115.1027.
    """
    check_keywords(options, READING)
    if covariates is None:
        raise ValueError("covariates must name what to remove, such as each sample's batch.")
    given: dict[str, Any] = dict(options)
    if isinstance(X, Prepared):
        given = {name: value for name, value in X._given.items() if name in READING} | given
        X = X.X
    given["missing"] = "raise" if given.get("missing") == "raise" else "mean"

    needs = Needs((*READING, "covariates"), purpose="export", allows_constant=True)
    with opened(X, {**given, "covariates": covariates}, needs) as data:
        values = _adjusted_values(read(data, gram=False), keep)
    if data.backend is not NUMPY:
        return values
    return tables.like_input(X, values, data.cohort.samples, data.features)
