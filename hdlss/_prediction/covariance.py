"""A covariance for wide data: each feature's own noise, and a ridge on the whitened Gram matrix.

It is (P1) of the manual, Sigma = level (V + E' E / c), with the noise variances V and the residuals E.
"""

from typing import NamedTuple, Unpack

import numpy as np

from hdlss_backends import Array, Block, Partial, dense, is_array, namespace
from hdlss_backends.operations import left, settled

from .._conditions import happens
from .._docstrings import documented
from .._errors import guessed, warn
from .._host import fetch
from .._inference.effects.subjects import read_subjects
from .._labels.columns import number_labels
from .._linalg import spectrum
from .._linalg.spectrum import pseudo_inverse
from .._linalg.vectors import (
    count_true,
    divide_or_zero,
    expanded,
    inner_products,
    positive_signs,
    sqrt_or_zero,
    zero_unless,
)
from .._matrix import CentredMatrix, Needs, opened, read
from .._matrix.feature_noise import (
    Noise,
    are_drowned,
    looks_standardised,
    noise_of_features,
    residual_eigenpairs,
    total_spread,
)
from .._matrix.reporting import about_the_data, require_room_for
from .._options import DataOptions
from .._samples.cohort import Cohort
from .._samples.noise import LEAST_FREEDOM
from .._samples.replicates import (
    MOST_CHECKED_OF_TALL_DATA,
    closest_replicates,
    describe_replicates,
    find_replicates,
    some_problems,
)
from .._types import Data, Sheet
from ..warnings import UnitsWarning
from .covariance_model import CovarianceModel
from .left_out import each_alone, with_subjects

_FEWEST_UNITS = 4
_RIDGES = 10 ** np.arange(-6, 2.1, 0.25)  # to try, over the mean eigenvalue


class _Ridge(NamedTuple):
    size: Array  # c, (..., 1)
    values: Array  # l, (..., m)
    vectors: Array  # (..., m, n)
    distances: Array  # D, (..., n): what the other samples leave of each; 0 at a leverage of one
    beyond: Array  # (..., 1, n): each sample's freedom outside the vectors, which tall data has few of

    @property
    def root(self) -> Array:
        """Of P, within the span of the features."""
        return self.vectors / namespace(self.size).sqrt(self.values + self.size)[..., None]


def _is_through_features(data: CentredMatrix, subjects: np.ndarray | None) -> bool:
    return data.is_tall and data.n_samples > MOST_CHECKED_OF_TALL_DATA and subjects is None


def _eigenpairs(
    data: CentredMatrix, factors: Array, subjects: np.ndarray | None
) -> tuple[Array, Array, Array]:
    """Return the eigenpairs of K in the widest type, and each sample's freedom beyond their vectors."""
    xp = data.xp
    if not _is_through_features(data, subjects):
        values, vectors = residual_eigenpairs(data, data.rescaled_gram(factors))
        return values, vectors, xp.zeros_like(vectors[..., :1, :])
    features = xp.astype(data.columns() * factors[..., None], data.backend.widest_float(data.like))
    values, directions = spectrum.eigenpairs(inner_products(features, features), data.n_features)
    values = spectrum.without_rounding(values)
    vectors = divide_or_zero(directions @ features, sqrt_or_zero(values)[..., None])
    freedom = data.model.changed(dtype=values.dtype).freedom[..., None, :]
    return values, vectors, xp.clip(freedom - data.backend.column_squares(vectors), 0.0, None)


def _best_ridge(data: CentredMatrix, factors: Array, subjects: np.ndarray | None) -> _Ridge:
    """Choose the ridge c for the Gram matrix K of the features times their `factors` (..., d).

    It maximises the likelihood (P3) of each sample when it is left out, which needs no number of spikes.
    """
    xp = data.xp
    values, vectors, beyond = _eigenpairs(data, factors, subjects)
    sizes = (
        xp.sum(values, axis=-1, keepdims=True)
        / data.degrees
        * data.backend.asarray(_RIDGES, values, values.dtype)
    )

    # From here on, the next to last axis runs over the ridges that are tried.
    ridges = sizes[..., None]
    if subjects is None:
        distances, log_determinants = each_alone(values, vectors, ridges, beyond)
    else:
        distances, log_determinants = with_subjects(values, vectors, ridges, subjects)

    # (P3) Minus twice the mean log likelihood is the log of the noise level, plus the log determinant.
    n_free = count_true(xp.sum(vectors**2, axis=-2) + beyond[..., 0, :] > LEAST_FREEDOM, values.dtype)
    of_noise = xp.astype(data.n_varying, values.dtype) * xp.log(xp.sum(distances, axis=-1) / n_free)
    of_all_samples = xp.sum(xp.log1p(values[..., None, :] / ridges), axis=-1)
    of_leaving_out = xp.sum(log_determinants, axis=-1) / n_free
    best = xp.argmin(of_noise + of_all_samples + of_leaving_out, axis=-1, keepdims=True)

    best_for_each = xp.broadcast_to(best[..., None], (*best.shape, data.n_samples))
    best_distances = xp.take_along_axis(distances, best_for_each, axis=-2)[..., 0, :]
    found = xp.take_along_axis(sizes, best, axis=-1), values, vectors, best_distances, beyond
    return _Ridge(*(xp.astype(part, data.dtype) for part in found))


def _left_out_noise(
    block: Block,
    *,
    precision: Array,
    own_inverse: Array,
    sums: Array,
    least: Array,
    root: Array | None = None,
    together: Array | None = None,
    n_varying: Array | None = None,
) -> Partial:
    """Each sample's errors, over the noise with that sample and without it. `sums` hold the prior too.

    `own_inverse` inverts the precision's own part: its diagonal as a column, or with subjects, who lie
    `together`, their blocks. `n_varying` is given if there are gaps. They hold zeros, and their errors are
    not those of a value. With a `root`, that is one factor of the precision, and `precision` the other.
    """
    xp = namespace(sums)
    block = settled(block)
    images = left(block, precision) if root is None else root.mT @ left(block, precision)
    misses = own_inverse * images if together is None else own_inverse @ images
    own_squares = misses * images if together is None else together @ (misses * images)
    squares = misses**2
    errors = squares / xp.maximum(sums - own_squares, least)
    totals = {"with": squares @ (1 / sums).mT}
    if n_varying is not None:
        seen = xp.astype(dense(block) != 0, sums.dtype)
        errors = errors * seen
        totals["share"] = xp.sum(seen, axis=-1, keepdims=True) / n_varying
    return Partial({**totals, "without": xp.sum(errors, axis=-1, keepdims=True)}, {})


def _training_distances(
    data: CentredMatrix, first_ridge: _Ridge, noise: Noise, ridge: _Ridge, subjects: np.ndarray | None
) -> Array:
    """Return the distances (..., n) that the training samples would have if they were new.

    A training sample has shaped the noise variances, and a new one has not. So its distance grows by the
    ratio of its errors over the noise without it, to its errors over the noise with it.
    """
    root = first_ridge.root
    shared = {"least": noise.prior[..., None]}
    if _is_through_features(data, subjects):
        shared |= {"precision": data.model.adjoint(root), "root": root}
    else:
        precision = root.mT @ root
        shared["precision"] = data.model.adjoint(precision)
    n_left_out = 1
    if subjects is None:
        own = data.backend.column_squares(root) + first_ridge.beyond / first_ridge.size[..., None]
        shared["own_inverse"] = divide_or_zero(1.0, own).mT
    else:
        shared["together"] = data.cohort.asarray(1.0 * (subjects[:, None] == subjects))
        shared["own_inverse"] = pseudo_inverse(precision * shared["together"], margin=10)
        n_left_out = data.cohort.asarray(np.bincount(subjects)[subjects])
    if data.has_gaps:
        shared["n_varying"] = data.n_varying[..., None]
    errors = data.for_each_centred(
        _left_out_noise, shared, {"sums": (noise.prior + noise.squares)[..., None, :]}
    )
    growth = divide_or_zero(errors["without"], errors["with"] * errors.get("share", 1))[..., 0]
    distances = ridge.distances * growth * (1 - n_left_out / noise.degrees)
    # A new sample has no weight, so the training samples are compared with it without theirs.
    return data.model.unweigh(data.model.unweigh(distances[..., None, :]))[..., 0, :]


def _model(
    data: CentredMatrix, noise: Noise, ridge: _Ridge, distances: Array, subjects: np.ndarray | None
) -> CovarianceModel:
    """Return the model in the data's units, at the level that gives a left-out feature the distance one."""
    xp = data.xp
    mean_distance = xp.sum(distances, axis=-1, keepdims=True) / count_true(distances > 0, data.dtype)
    level = mean_distance / data.n_varying
    about = about_the_data(data)
    scale = about.pop("scale")

    lengths = positive_signs(ridge.vectors) * (xp.sqrt(level / ridge.size) * data.unit)[..., None]
    noise_variances = level * noise.variances * (data.unit * scale) ** 2
    if data.options.standardize:
        # Nothing tells the unit of a constant feature, so the model leaves it out.
        noise_variances = zero_unless(data.variances > 0, noise_variances)
    fields = {
        "components": data.combine_samples(ridge.vectors * lengths) * scale[..., None, :],
        "strengths": ridge.values / ridge.size,
        "noise_variances": noise_variances,
        "distances": data.cohort.among_all_samples(distances / level),
        **{name: value for name, value in about.items() if name not in ("weights", "sample_keys")},
    }
    if subjects is not None:
        shares = data.cohort.asarray(1 / np.bincount(subjects)[subjects])
        fields["subject_shares"] = data.cohort.among_all_samples(expanded(shares, distances))
    return CovarianceModel(
        **{name: data.cohort.output(v) if is_array(v) else v for name, v in fields.items()}
    )


def _warn_if_drowned(data: CentredMatrix, spread: Noise) -> None:
    """Each feature has its own variance, but the prior that they share can dwarf those in small units."""
    if happens(are_drowned(data.variances / spread.variances)):
        warn(
            UnitsWarning,
            "The features are in such different units that the large ones drown the rest, and a sample that "
            "is odd in the small ones would pass. Pass standardize=True.",
        )


def _refuse_replicates(data: CentredMatrix, ridge: _Ridge) -> None:
    if "independent" in data.options.assume or not data.backend.readable(ridge.values):
        return
    values, vectors = (part.astype(float) for part in fetch(ridge.values, ridge.vectors))
    problems = some_problems(data.stack)

    def pair_in(values: np.ndarray, vectors: np.ndarray) -> list[int]:
        if not _is_through_features(data, None):
            return closest_replicates(values, vectors, data.n_features)
        first = vectors[:, :MOST_CHECKED_OF_TALL_DATA]
        return find_replicates(first.T * values @ first, np.ones((first.shape[1], 1)), data.n_features)

    pairs = [pair_in(values[problem], vectors[problem]) for problem in problems]
    if 2 * sum(map(bool, pairs)) >= len(problems):
        raise guessed(
            f"{describe_replicates('X', data.cohort.describe_rows(max(pairs)))} Sound new samples would get "
            "p-values that are far too small. Pass subjects=.",
            "independent",
        )


def _subject_codes(cohort: Cohort, subjects: Sheet) -> np.ndarray | None:
    labels = read_subjects(cohort, subjects)
    if labels is None:
        return None
    codes, names = number_labels(labels, "subjects")
    if len(names) < _FEWEST_UNITS:
        raise ValueError(f"A covariance needs at least {_FEWEST_UNITS} subjects, but there are {len(names)}.")
    return codes


@documented()
def covariance(X: Data, *, subjects: Sheet = None, **options: Unpack[DataOptions]) -> CovarianceModel:
    """A normal law for the samples, with nothing to tune: to score new ones, flag odd ones, and fill gaps.

    It forms no d x d matrix. The model holds a row of d numbers for each degree of freedom, or for very tall
    data each feature.

    Args:
        subjects: One label for each sample. A subject's samples are left out together, so that a new sample
            is judged as one of a new subject.

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.load_leukemia().X
        >>> model = hdlss.covariance(X[:59])
        >>> print(model.pvalue([X[60], X[60, ::-1]]) <= 0.05)
        [False  True]

    References:
        Smyth (2004), Statistical Applications in Genetics and Molecular Biology 3,
        doi:10.2202/1544-6115.1027.
    """
    with opened(X, options, Needs(variances=True, gaps="filled")) as matrix:
        matrix.cohort.require_samples(_FEWEST_UNITS, "A covariance")
        codes = _subject_codes(matrix.cohort, subjects)
        require_room_for(matrix, matrix.cohort.max_rank)
        data = read(matrix, gram=False)
        data.require_filled_gaps("covariance")

        # The features' total spreads whiten them well enough to find what the samples share.
        is_standardised = looks_standardised(data)
        spread = total_spread(data, is_standardised)
        _warn_if_drowned(data, spread)
        first_ridge = _best_ridge(data, spread.factors, codes)
        if codes is None:
            _refuse_replicates(data, first_ridge)
        # Each feature's own noise is what is left beside that, and whitens it better.
        noise = noise_of_features(data, first_ridge.root, is_standardised)
        ridge = _best_ridge(data, noise.factors, codes)
        return _model(data, noise, ridge, _training_distances(data, first_ridge, noise, ridge, codes), codes)
