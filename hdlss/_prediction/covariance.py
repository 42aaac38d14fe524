"""A covariance for wide data: each feature's own noise, and a ridge on the whitened Gram matrix."""

from typing import NamedTuple, Unpack

import numpy as np

from hdlss_backends import Array, Block, Partial, dense, is_array, namespace
from hdlss_backends.operations import left, settled

from .._conditions import happens
from .._docstrings import documented
from .._errors import warn
from .._linalg.vectors import count_true, divide_or_zero, positive_signs, zero_unless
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
from .._samples.noise import LEAST_FREEDOM
from .._samples.replicates import warn_of_replicates
from .._types import Data
from ..warnings import UnitsWarning
from .covariance_model import CovarianceModel

_RIDGES = 10 ** np.arange(-6, 2.1, 0.25)  # to try, over the mean eigenvalue


class _Ridge(NamedTuple):
    size: Array  # c, (..., 1)
    values: Array  # l, (..., m)
    vectors: Array  # (..., m, n)
    distances: Array  # D, (..., n): what the other samples leave of each; 0 at a leverage of one

    @property
    def root(self) -> Array:
        """Of P."""
        return self.vectors / namespace(self.size).sqrt(self.values + self.size)[..., None]


def _best_ridge(data: CentredMatrix, factors: Array) -> _Ridge:
    """Choose the ridge c for the Gram matrix K of the features times their `factors` (..., d).

    It maximises the likelihood of each sample when it is left out, which needs no number of spikes. With
    P = (K + c I)^-1 on the residuals, what the other samples leave of sample i is 1 / P_ii - c / R_ii.
    """
    xp = data.xp
    values, vectors = residual_eigenpairs(data, data.rescaled_gram(factors))
    sizes = xp.mean(values, axis=-1, keepdims=True) * data.backend.asarray(_RIDGES, values, values.dtype)

    # From here on, the next to last axis runs over the ridges that are tried.
    ridges = sizes[..., None]
    spectrum = values[..., None, :]
    shares = vectors**2
    freedom = xp.sum(shares, axis=-2, keepdims=True)  # R_ii
    is_free = freedom > LEAST_FREEDOM
    precisions = xp.where(is_free, 1 / (spectrum + ridges) @ shares, 1 / ridges)  # P_ii
    # This form of the distances subtracts nothing, and so keeps its digits.
    explained = spectrum / (spectrum + ridges) @ shares
    distances = zero_unless(is_free, explained / precisions / xp.where(is_free, freedom, 1.0))

    # Minus twice the mean log likelihood is the log of the noise level, plus the log determinant.
    n_free = count_true(is_free, values.dtype)[..., 0]
    of_noise = xp.astype(data.n_varying, values.dtype) * xp.log(xp.sum(distances, axis=-1) / n_free)
    of_all_samples = xp.sum(xp.log1p(spectrum / ridges), axis=-1)
    of_leaving_out = xp.sum(xp.log(ridges * precisions), axis=-1) / n_free
    best = xp.argmin(of_noise + of_all_samples + of_leaving_out, axis=-1, keepdims=True)

    best_for_each = xp.broadcast_to(best[..., None], (*best.shape, data.n_samples))
    best_distances = xp.take_along_axis(distances, best_for_each, axis=-2)[..., 0, :]
    found = xp.take_along_axis(sizes, best, axis=-1), values, vectors, best_distances
    return _Ridge(*(xp.astype(part, data.dtype) for part in found))


def _left_out_noise(
    block: Block,
    *,
    precision: Array,
    inverse_diagonal: Array,
    sums: Array,
    least: Array,
    n_varying: Array | None = None,
) -> Partial:
    """Each sample's errors, over the noise with that sample and without it. `sums` hold the prior too.

    `n_varying` is given if there are gaps. They hold zeros, and their errors are not those of a value.
    """
    xp = namespace(sums)
    block = settled(block)
    squares = left(block, precision) ** 2
    errors = squares / xp.maximum(sums - squares * inverse_diagonal, least)
    totals = {"with": squares @ (1 / sums).mT}
    if n_varying is not None:
        seen = xp.astype(dense(block) != 0, sums.dtype)
        errors = errors * seen
        totals["share"] = xp.sum(seen, axis=-1, keepdims=True) / n_varying
    return Partial({**totals, "without": xp.sum(errors, axis=-1, keepdims=True)}, {})


def _training_distances(data: CentredMatrix, first_ridge: _Ridge, noise: Noise, ridge: _Ridge) -> Array:
    """Return the distances (..., n) that the training samples would have if they were new.

    A training sample has shaped the noise variances, and a new one has not. So its distance grows by the
    ratio of its errors over the noise without it, to its errors over the noise with it.
    """
    root = first_ridge.root
    shared = {
        "precision": data.model.adjoint(root.mT @ root),
        "inverse_diagonal": divide_or_zero(1.0, data.xp.sum(root**2, axis=-2))[..., None],
        "least": noise.prior[..., None],
    }
    if data.has_gaps:
        shared["n_varying"] = data.n_varying[..., None]
    errors = data.for_each_centred(
        _left_out_noise, shared, {"sums": (noise.prior + noise.squares)[..., None, :]}
    )
    growth = divide_or_zero(errors["without"], errors["with"] * errors.get("share", 1))[..., 0]
    distances = ridge.distances * growth * (1 - 1 / noise.degrees)
    # A new sample has no weight, so the training samples are compared with it without theirs.
    return data.model.unweigh(data.model.unweigh(distances[..., None, :]))[..., 0, :]


def _model(data: CentredMatrix, noise: Noise, ridge: _Ridge, distances: Array) -> CovarianceModel:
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


@documented()
def covariance(X: Data, **options: Unpack[DataOptions]) -> CovarianceModel:
    """A normal law for the samples, with nothing to tune: to score new ones, flag odd ones, and fill gaps.

    It forms no d x d matrix. The model holds a row of d numbers for each degree of freedom.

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
    with opened(X, options, Needs(variances=True)) as matrix:
        matrix.cohort.require_samples(4, "A covariance")
        require_room_for(matrix, matrix.degrees)
        data = read(matrix, gram=False)
        data.require_filled_gaps("covariance")

        # The features' total spreads whiten them well enough to find what the samples share.
        is_standardised = looks_standardised(data)
        spread = total_spread(data, is_standardised)
        _warn_if_drowned(data, spread)
        first_ridge = _best_ridge(data, spread.factors)
        if data.cohort.readable:
            harm = "sound new samples get p-values that are far too small"
            warn_of_replicates(
                first_ridge.values, first_ridge.vectors, data.n_features, data.cohort.describe_rows, harm
            )

        # Each feature's own noise is what is left beside that, and whitens it better.
        noise = noise_of_features(data, first_ridge.root, is_standardised)
        ridge = _best_ridge(data, noise.factors)
        return _model(data, noise, ridge, _training_distances(data, first_ridge, noise, ridge))
