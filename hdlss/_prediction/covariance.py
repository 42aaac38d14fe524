"""A covariance for wide data: each feature's own noise, and a ridge on the whitened Gram matrix."""

from typing import Any, NamedTuple, Unpack

import numpy as np

from hdlss_backends import Array, Partial, namespace

from .._docstrings import documented
from .._linalg.vectors import count_true, divide_or_zero, positive_signs, zero_unless
from .._matrix import CentredMatrix, Needs, centred
from .._matrix.feature_noise import looks_standardised, noise_of_features, residual_eigenpairs, total_spread
from .._matrix.reporting import about_the_data
from .._options import DataOptions
from .._samples.noise import LEAST_FREEDOM
from .._samples.replicates import warn_of_replicates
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
    """By the likelihood of each sample when it is left out, which needs no number of spikes."""
    xp, (values, vectors) = data.xp, residual_eigenpairs(data, data.rescaled_gram(factors))
    sizes = xp.mean(values, axis=-1, keepdims=True) * data.backend.asarray(_RIDGES, values, values.dtype)
    ridges, every = sizes[..., None], values[..., None, :]
    freedom = xp.sum(vectors**2, axis=-2, keepdims=True)
    free = freedom > LEAST_FREEDOM
    precisions = xp.where(free, 1 / (every + ridges) @ vectors**2, 1 / ridges)
    # 1 / P_ii - c / R_ii, in a form that subtracts nothing.
    distances = zero_unless(
        free, every / (every + ridges) @ vectors**2 / precisions / xp.where(free, freedom, 1.0)
    )
    count = count_true(free, values.dtype)[..., 0]
    loss = (
        xp.astype(data.n_varying, values.dtype) * xp.log(xp.sum(distances, axis=-1) / count)
        + xp.sum(xp.log1p(every / ridges), axis=-1)
        + xp.sum(xp.log(ridges * precisions), axis=-1) / count
    )
    best = xp.argmin(loss, axis=-1, keepdims=True)
    chosen = xp.take_along_axis(
        distances, xp.broadcast_to(best[..., None], (*best.shape, data.n_samples)), axis=-2
    )
    found = xp.take_along_axis(sizes, best, axis=-1), values, vectors, chosen[..., 0, :]
    return _Ridge(*(xp.astype(part, data.dtype) for part in found))


def _left_out_noise(
    block: Array,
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
    xp, squares = namespace(block), (precision @ block) ** 2
    errors = squares / xp.maximum(sums - squares * inverse_diagonal, least)
    totals = {"with": squares @ (1 / sums).mT}
    if n_varying is not None:
        seen = xp.astype(block != 0, block.dtype)
        errors, totals["share"] = errors * seen, xp.sum(seen, axis=-1, keepdims=True) / n_varying
    return Partial({**totals, "without": xp.sum(errors, axis=-1, keepdims=True)}, {})


@documented()
def covariance(X: Any, **options: Unpack[DataOptions]) -> CovarianceModel:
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
    with centred(X, options, Needs(variances=True)) as data:
        data.require_samples(4, "A covariance")
        data.require_filled_gaps("covariance")
        data.require_room_for(data.degrees)
        xp = data.xp
        is_standardised = looks_standardised(data)
        first_ridge = _best_ridge(data, total_spread(data, is_standardised).factors)
        root = first_ridge.root
        if data.readable:
            warn_of_replicates(
                first_ridge.values,
                first_ridge.vectors,
                data.n_features,
                data.describe_rows,
                "sound new samples get p-values that are far too small",
            )
        noise = noise_of_features(data, root, is_standardised)
        ridge = _best_ridge(data, noise.factors)

        # A training sample has shaped the noise variances, and a new one has not.
        shared = {
            "precision": data.model.adjoint(root.mT @ root),
            "inverse_diagonal": divide_or_zero(1.0, xp.sum(root**2, axis=-2))[..., None],
            "least": noise.prior[..., None],
        }
        shared |= {"n_varying": data.n_varying[..., None]} if data.has_gaps else {}
        errors = data.for_each_centred(
            _left_out_noise, shared, {"sums": (noise.prior + noise.squares)[..., None, :]}
        )
        distances = (
            ridge.distances
            * divide_or_zero(errors["without"], errors["with"] * errors.get("share", 1))[..., 0]
            * (1 - 1 / noise.degrees)
        )

        # A new sample has no weight, so the training samples are compared with it without theirs.
        distances = data.model.unweigh(data.model.unweigh(distances[..., None, :]))[..., 0, :]
        level = (
            xp.sum(distances, axis=-1, keepdims=True) / count_true(distances > 0, data.dtype) / data.n_varying
        )
        lengths = positive_signs(ridge.vectors) * (xp.sqrt(level / ridge.size) * data.unit)[..., None]
        about = about_the_data(data)
        noise_variances = level * noise.variances * (data.unit * about["scale"]) ** 2
        if data.is_standardized:
            # Nothing tells the unit of a constant feature, so the model leaves it out.
            noise_variances = zero_unless(data.variances > 0, noise_variances)
        arrays = {
            "components": data.combine_samples(ridge.vectors * lengths) * about["scale"][..., None, :],
            "strengths": ridge.values / ridge.size,
            "noise_variances": noise_variances,
            "distances": data.among_all_samples(distances / level),
        }
        arrays |= {
            name: about[name]
            for name in ("mean", "coefficients", "mean_remainder")
            if about[name] is not None
        }
        static = (
            "missing",
            "missing_value",
            "design",
            "alleles",
            "normalization",
            "feature_names",
            "feature_keys",
            "sample_names",
        )
        return CovarianceModel(
            **{name: data.output(a) for name, a in arrays.items()}, **{name: about[name] for name in static}
        )
