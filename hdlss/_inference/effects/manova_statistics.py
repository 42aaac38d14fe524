"""The two statistics of `manova`, from a Gram matrix K, the covariates Z and the effect's columns D.

Each statistic is the sum of the entrywise product C o A. The matrix A holds products of the samples. The
contrast C is like the projector on the effect, but gives no weight to the product of a unit with itself,
since that carries the unit's own noise. The manual derives both, under "Methods".
"""

from typing import NamedTuple

from hdlss_backends import Array, backend_of, namespace

from ..._linalg import spectrum
from ..._linalg.projectors import Remover, effect_basis, normal_inverse
from ..._linalg.vectors import count_true, divide_or_zero, identity, median, trace, zero_unless
from .units import Samples, Subjects

_RIDGE = 0.1  # of the median eigenvalue: it keeps a few tiny eigenvalues from taking over the inverse
_PRECISION_ROUNDS = 12
_MOST_CORRELATION = 0.99


class Regression:
    """All that a statistic is made of, and the projectors that follow from its design."""

    def __init__(self, gram: Array, covariates: Array, effect: Array, features: Array | None = None) -> None:
        self.gram = gram  # K, (..., n, n)
        self.covariates = covariates  # Z, (..., n, q), with the intercept unless the mean itself is tested
        self.effect = effect  # D, (..., n, h)
        self.features = features  # F, (..., n, k), with K = F F', if they are far fewer than the samples
        self.remove_covariates = Remover(covariates)  # R
        self.basis = effect_basis(effect, self.remove_covariates)
        self.effect_projector = self.basis @ self.basis.mT  # H
        self.remove_all = Remover(namespace(gram).concat([covariates, self.basis], axis=-1))  # R - H

    def times(self, units: Samples, own: Array) -> "Regression":
        """Return the regression of the samples after they are multiplied by a symmetric own part."""
        features = None if self.features is None else units.times(own, self.features)
        designs = units.times(own, self.covariates), units.times(own, self.effect)
        return Regression(units.sandwich(own, self.gram), *designs, features)


class Statistic(NamedTuple):
    value: Array  # (..., 1); large values speak against the null hypothesis
    terms: Array  # W, (..., units, units): over random signs s, s' W s has the value's null distribution
    size: Array  # (..., 1): the largest product of two samples, which bounds the rounding of the value


def contrast_for(candidate: Array, regression: Regression, units: Samples) -> Array:
    """Return the candidate without its own part, changed as little as can be outside the residuals (M1)."""
    contrast = units.hollow(candidate, regression.remove_all)
    # The residuals of a group of two are one number, which cannot clear the own parts of both its units.
    # What they leave would be a bias that grows with the number of features.
    return units.hollow(contrast, regression.remove_covariates)


def _statistic(contrast: Array, products: Array, projector: Remover, units: Samples) -> Statistic:
    """Sum C o A, and prepare its sign flips. `projector` is what removed the covariates from A."""
    xp = namespace(products)
    value = xp.sum(contrast * products, axis=(-2, -1))
    # (M3) Removing the covariates has shrunken each unit's residual, and the flips need its full size.
    restore = units.inverse_root(units.own_part(projector.matrix))
    flippable = units.sandwich(restore, units.hollow(products, projector))
    size = xp.max(xp.abs(products), axis=(-2, -1))
    return Statistic(value[..., None], units.summed(contrast * flippable), size[..., None])


def sum_of_squares(regression: Regression, units: Samples) -> Statistic:
    """The statistic that counts every direction alike: A = R K R, where R removes the covariates."""
    R = regression.remove_covariates
    contrast = contrast_for(regression.effect_projector, regression, units)
    return _statistic(contrast, R.sandwich(regression.gram), R, units)  # (M2)


class Spectrum(NamedTuple):
    """R K R, and its eigenvalues on the space that the covariates leave. The numbers are (..., 1)."""

    gram: Array
    least: Array
    typical: Array  # t: the median of those that are not zero, times their share; 1 if all are zero
    mean: Array  # 1 if all are zero


def spectrum_of(regression: Regression, resolution: float) -> Spectrum:
    """Eigenvalues within `resolution` of the largest count as zero."""
    xp = namespace(regression.gram)
    n_samples, n_covariates = regression.covariates.shape[-2:]
    degrees = n_samples - n_covariates
    residual_gram = regression.remove_covariates.sandwich(regression.gram)
    if regression.features is None:
        values = spectrum.eigenvalues(residual_gram)[..., :degrees]
    else:  # The other eigenvalues are zero.
        residuals = regression.remove_covariates.times(regression.features)
        values = spectrum.eigenvalues(residuals.mT @ residuals)
        values = xp.concat(
            [values, xp.zeros_like(residual_gram[..., 0, values.shape[-1] : degrees])], axis=-1
        )

    # Before any covariate is removed, the working unit makes the largest eigenvalue at least one.
    is_nonzero = values > resolution * xp.clip(values[..., :1], 1.0, None)
    rank = count_true(is_nonzero, values.dtype)
    values = zero_unless(is_nonzero, values)
    typical = xp.where(rank > 0, median(values, is_nonzero), 1.0) * rank / values.shape[-1]
    mean = xp.mean(values, axis=-1, keepdims=True)
    return Spectrum(
        residual_gram, values[..., -1:], xp.where(rank > 0, typical, 1.0), xp.where(rank > 0, mean, 1.0)
    )


def small_ridge(values: Spectrum) -> Array:
    """With few features the ridge is small, which brings the test close to Hotelling's."""
    return _RIDGE * values.typical


def ridged_inverse(regression: Regression, values: Spectrum, ridge: Array) -> Array:
    """Return P = R (R K R + c R)^-1 R, for the ridge c (..., 1). It is (M4)."""
    backend = backend_of(ridge)
    R = regression.remove_covariates
    c = ridge[..., None]
    if (
        regression.features is not None
    ):  # By Woodbury's identity. With zero eigenvalues, the ridge is positive.
        F = R.times(regression.features)
        return (R.matrix - F @ backend.linalg("inv", F.mT @ F + c * identity(F.shape[-1], F)) @ F.mT) / c
    # The ridge may be zero or negative, so the covariates' directions get a positive value of their own.
    on_covariates = identity(R.matrix.shape[-1], R.matrix) - R.matrix
    return R.sandwich(
        backend.linalg("inv", values.gram + c * R.matrix + values.typical[..., None] * on_covariates)
    )


def _own_precisions(inverse: Array, covariates: Array, units: Samples) -> Array:
    """Return L, the precision of each unit, from the ridged inverse P.

    If the units were uncorrelated, P would be (M5), L - L Z (Z' L Z)^-1 Z' L. This solves for its own part.
    """
    n_samples, n_covariates = covariates.shape[-2:]
    own_part = units.own_part(inverse)
    precisions = units.own_identity(inverse) * trace(inverse)[..., None] / (n_samples - n_covariates)
    for _ in range(_PRECISION_ROUNDS):
        weighted = units.times(precisions, covariates)
        precisions = own_part + units.own_product(
            weighted @ normal_inverse(covariates.mT @ weighted), weighted
        )
    return precisions


def decorrelated(regression: Regression, subjects: Subjects, values: Spectrum) -> Regression:
    """Return the regression without the average correlation between the samples of one subject."""
    backend = backend_of(regression.gram)
    xp = backend.xp
    inverse = ridged_inverse(regression, values, small_ridge(values))
    covariances = backend.linalg("inv", _own_precisions(inverse, regression.covariates, subjects))

    together = subjects.indicator(covariances)
    alone = subjects.own_identity(covariances)
    sizes = xp.sum(together, axis=-1, keepdims=True)  # of each sample's subject
    of_pairs = xp.sum(covariances * (together - alone), axis=(-2, -1), keepdims=True)
    of_singles = xp.sum(covariances * alone * (sizes - 1), axis=(-2, -1), keepdims=True)
    correlation = xp.clip(divide_or_zero(of_pairs, of_singles), 0.0, _MOST_CORRELATION)

    # This is ((1 - rho) I + rho S)^(-1/2), by its eigenvalues on a subject's mean and on its contrasts.
    on_means = together / sizes
    of_means = (1 + correlation * (sizes - 1)) ** -0.5
    of_contrasts = (1 - correlation) ** -0.5
    return regression.times(subjects, of_means * on_means + of_contrasts * (alone - on_means))


def least_favorable(regression: Regression, units: Samples, values: Spectrum, ridge: Array) -> Statistic:
    """The statistic that looks away from the large components: A = -G P G, with G = L^(-1/2).

    An entry of P is a product of two samples, times a weight for each that is small if the sample is unusual.
    Means that are weighted so differ when the groups differ in skew or in their clusters. So the contrast
    keeps the weight of only one sample in each pair, and averages that with keeping neither.
    """
    backend = backend_of(regression.gram)
    inverse = ridged_inverse(regression, values, ridge)  # P

    spreads = units.inverse_root(_own_precisions(inverse, regression.covariates, units))  # G
    whiten = units.inverse_root(units.times(spreads, spreads))  # L^(1/2)
    remove_whitened = Remover(units.times(whiten, regression.covariates))

    # (M6) For uncorrelated units, P is L^(1/2) (the projector on the whitened residuals) L^(1/2).
    basis = regression.basis
    weighted_basis = units.times(whiten, remove_whitened.times(units.times(whiten, basis)))
    one_sided = weighted_basis @ backend.linalg("inv", basis.mT @ weighted_basis) @ basis.mT  # O
    average = (one_sided + one_sided.mT + 2 * regression.effect_projector) / 4
    contrast = units.sandwich(spreads, contrast_for(average, regression, units))
    return _statistic(contrast, -units.sandwich(spreads, inverse), remove_whitened, units)


def explained_share(regression: Regression) -> Array:
    """Return the effect's share (...,) of the variance that the covariates leave."""
    xp = namespace(regression.gram)
    explained = xp.sum(regression.effect_projector * regression.gram, axis=(-2, -1))
    return divide_or_zero(
        explained, xp.sum(regression.remove_covariates.matrix * regression.gram, axis=(-2, -1))
    )
