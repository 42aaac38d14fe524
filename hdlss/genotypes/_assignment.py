"""Assign new people to a panel's populations, by a normal law of each population's scores.

A person with few markers has noisier scores. So each population's covariance loses the noise of a complete
sample, and gains that of the person at hand.
"""

from typing import Any, NamedTuple

import numpy as np

from hdlss_backends import Array, Block, Partial, dense, formed, to_host

from .._labels import tables
from .._labels.columns import number_labels
from .._labels.lookup import Samples, one_column
from .._linalg.vectors import squared_norms
from .._matrix import Fitted, matched_to, project_observed
from .._matrix.projection import warn_of_failed
from .._names.names import Labels
from .._sources.arrays import is_gap
from .._types import Data, Frame, Sheet

_MOST_LEVERAGE = 0.75  # Beyond it, little of a person is left outside the components.
_UNDETERMINED = 1e-5  # A person's markers must hold this much of every combination of the components.


class Populations(NamedTuple):
    labels: list[Any]
    means: np.ndarray  # (K, m)
    covariances: np.ndarray  # (K, m, m): of a new member's scores about that mean
    sizes: np.ndarray  # (K,)


class People(NamedTuple):
    """New people's plain projections. Those of a person who has too few calls are NaN."""

    scores: np.ndarray  # (n, m)
    noise: np.ndarray  # (n, m, m): the covariance of the scores' noise
    complete_noise: np.ndarray  # (n, 1, 1): each score's variance from noise, if there were no gaps
    names: Labels | None


def noise_energies(lengths: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return each person's noise (n,): what their squared length has that a product with a fellow has not."""
    leverages = 1 / len(scores) + np.sum(scores**2 / np.sum(scores**2, axis=0), axis=1)
    outside = np.maximum(lengths - np.sum(scores**2, axis=1), 0)
    usual = outside.sum() / np.sum(1 - leverages)
    # The components hold a share of a person's noise, which is their leverage.
    return np.where(leverages < _MOST_LEVERAGE, outside / (1 - np.minimum(leverages, _MOST_LEVERAGE)), usual)


def as_if_new(scores: np.ndarray, own_noise: np.ndarray, is_fitted: np.ndarray) -> np.ndarray:
    """Return the panel's scores (n, m) without each person's pull on the components (G3).

    One factor of shrinkage for a component would be wrong where few people make it.
    """
    return scores * (1 - own_noise[:, None] / np.sum(scores[is_fitted] ** 2, axis=0))


def describe_populations(scores: np.ndarray, samples: Samples, populations: Sheet) -> Populations:
    """Estimate each population's law from the panel's scores (n, m). People with no label are left out."""
    values = one_column(populations, samples, "populations")
    is_used = np.isfinite(scores).all(axis=1) & ~np.array([is_gap(value) for value in values])
    codes, labels = number_labels(
        [value for value, used in zip(values, is_used, strict=True) if used], "populations"
    )
    scores = scores[is_used]
    count = scores.shape[1]
    if len(scores) - len(labels) < count:
        raise ValueError(
            f"populations gives {len(scores):,} people {len(labels):,} labels, which leaves too few to show "
            f"how {count} components vary within them. Label more people, or use broader populations."
        )

    members = [scores[codes == code] for code in range(len(labels))]
    sizes = np.array([len(own) for own in members])[:, None, None]
    scatters = np.array([len(own) * np.atleast_2d(np.cov(own.T, bias=True)) for own in members])
    pooled = scatters.sum(axis=0) / (len(scores) - len(labels))
    # (G4) The pooled covariance counts as m more people, and the last factor allows for the error of the
    # mean.
    covariances = (scatters + count * pooled) / (sizes - 1 + count) * (1 + 1 / sizes)
    return Populations(labels, np.array([own.mean(axis=0) for own in members]), covariances, sizes[:, 0, 0])


def _project(block: Block, *, directions: Array, components: Array, scale: Array) -> Partial:
    block = formed(block)
    totals = project_observed(block, directions=directions, components=components).totals
    return Partial({**totals, "squares": squared_norms(dense(block) / scale)}, {})


def score_people(study: Data, fit: Fitted, options: dict[str, Any]) -> People:
    """Fit each person to the components on the markers that they have, as `transform` does."""
    with matched_to(study, fit, options) as new:
        if len(new.storage.shape) > 2:
            raise ValueError("assign takes one study at a time, and no stack.")
        found = new.sweep(_project, ("directions", "components", "scale"))
    sums = {name: to_host(array).astype(float) for name, array in found.items()}
    overlaps = np.moveaxis(sums["overlap"], -1, 0)  # V V' on each person's markers, (n, m, m)
    has_failed = np.linalg.eigvalsh(overlaps)[:, 0] < _UNDETERMINED
    if has_failed.any():
        warn_of_failed(new.storage, has_failed)
        overlaps[has_failed] = np.eye(overlaps.shape[-1])

    inverses = np.linalg.inv(overlaps)
    scores = (inverses @ sums["product"].T[..., None])[..., 0]
    n_calls = new.sliced["components"].shape[-1] - sums["absent"]
    variances = np.where(has_failed[:, None], 1.0, sums["squares"] / np.maximum(n_calls, 1))  # s, (n, 1)
    return People(
        scores=np.where(has_failed[:, None], np.nan, scores),
        noise=variances[..., None] * inverses,
        complete_noise=variances[..., None],
        names=new.storage.samples.shown,
    )


def _with_own_noise(covariance: np.ndarray, people: People) -> np.ndarray:
    """Return a population's covariance (n, m, m) with each person's noise in place of the panel's."""
    units = people.complete_noise
    values, vectors = np.linalg.eigh(covariance / units)
    without_noise = (vectors * np.maximum(values - 1, 0)[:, None, :]) @ vectors.mT
    return without_noise * units + people.noise


def assignments(people: People, populations: Populations) -> Frame:
    """Return the table of each person's likeliest population, under equal priors."""
    from scipy.special import fdtrc, softmax

    is_scored = np.isfinite(people.scores).all(axis=1)
    distances = np.empty((len(is_scored), len(populations.labels)))
    log_densities = np.empty_like(distances)
    for index, (mean, covariance) in enumerate(zip(populations.means, populations.covariances, strict=True)):
        covariances = _with_own_noise(covariance, people)
        deviations = np.nan_to_num(people.scores - mean)[..., None]
        distances[:, index] = (deviations.mT @ np.linalg.solve(covariances, deviations))[:, 0, 0]
        log_densities[:, index] = -(distances[:, index] + np.linalg.slogdet(covariances)[1]) / 2

    best = log_densities.argmax(axis=1)
    # (G5) The covariance is estimated, so the distance has an F law. One person shows no spread at all.
    m = people.scores.shape[1]
    sizes = populations.sizes[best]
    pvalues = np.where(sizes > 1, fdtrc(m, sizes - 1 + m, distances[np.arange(len(best)), best] / m), np.nan)
    columns = {
        "probability": np.where(is_scored, softmax(log_densities, axis=1).max(axis=1), np.nan),
        "pvalue": np.where(is_scored, np.maximum(pvalues, np.finfo(float).tiny), np.nan),
    }
    table = tables.table(columns, people.names, "sample")
    labels = [
        populations.labels[code] if scored else None for code, scored in zip(best, is_scored, strict=True)
    ]
    table.insert(0, "population", labels)
    return table
