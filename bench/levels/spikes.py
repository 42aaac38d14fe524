"""Trials of the methods that describe spikes: intervals, the count, and the tests of loadings."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import hdlss

from .designs import Design, log_uniform, one_of, with_gaps
from .rates import Rates, rates_of
from .studies import as_stored, noise_rows, spreads_of

Rng = np.random.Generator

# Each has the mean 0 and the variance 1.
SCORES = {
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "t": lambda rng, shape: rng.standard_t(8, shape) * 0.75**0.5,
    "Laplace": lambda rng, shape: rng.laplace(0, 0.5**0.5, shape),
    "uniform": lambda rng, shape: rng.uniform(-(3**0.5), 3**0.5, shape),
    "gamma": lambda rng, shape: rng.gamma(4, 0.5, shape) - 2,
    "two classes": lambda rng, shape: ((rng.random(shape) < 0.3) - 0.3) / 0.21**0.5,
}


class Population(NamedTuple):
    loadings: np.ndarray  # (spikes, d)
    variances: np.ndarray  # (d,): of the noise, for a sample of the mean level
    eigenvalues: np.ndarray  # all of them, descending


@functools.lru_cache(maxsize=4)
def _population(seed: int, n_features: int, spikes: tuple[float, ...], is_uneven: bool) -> Population:
    """The spikes lie on a third of the features, where there are enough of those."""
    rng = np.random.default_rng(seed)
    variances = np.exp(rng.normal(0, is_uneven, n_features))
    n_loaded = max(len(spikes), -(-n_features // 3))
    loadings = np.zeros((len(spikes), n_features))
    loadings[:, :n_loaded] = np.linalg.qr(rng.standard_normal((n_loaded, len(spikes))))[0].T
    loadings *= np.sqrt(spikes)[:, None]
    loaded = loadings[:, :n_loaded]
    eigenvalues = np.r_[
        np.linalg.eigvalsh(loaded.T @ loaded + np.diag(variances[:n_loaded])), variances[n_loaded:]
    ]
    return Population(loadings, variances, np.sort(eigenvalues)[::-1])


def _spiked(design: Design, rng: Rng) -> tuple[object, Population]:
    is_uneven = design.noise == "uneven features"
    population = _population(design.seed, design.n_features, design.spikes, is_uneven)
    groups = np.repeat(np.arange(len(design.sizes)), design.sizes)
    spreads = spreads_of(design, rng, groups)[:, None]
    spreads /= np.sqrt(np.mean(spreads**2))
    noise = noise_rows(replace(design, noise="white") if is_uneven else design, rng, len(groups))
    values = SCORES[design.scores](rng, (len(groups), len(design.spikes))) @ population.loadings
    values += noise * np.sqrt(population.variances) * spreads
    if design.covariates:
        values += _covariates(design) @ rng.standard_normal((2, design.n_features))
    return as_stored(design, values, rng), population


def _covariates(design: Design) -> np.ndarray | None:
    if design.covariates is None:
        return None
    place = np.arange(design.n_samples)
    return np.c_[np.sin(place), place % 2]


def _with_spikes(design: Design, rng: Rng, fewest: int) -> Design:
    """Up to five spikes, tied or not, of which the first is 1 to 60 times the edge of detection."""
    count = min(one_of(rng, fewest, 1, 1, 2, 3, 5), design.n_features, design.n_samples // 4)
    first = np.exp(rng.uniform(0, np.log(60))) * (1 + np.sqrt(design.n_features / design.n_samples))
    ratio = one_of(rng, 0.2, 0.5, 0.8, 1.0)
    return replace(
        design,
        # The spikes are all that the features share, so that the truth is known.
        noise="uneven features" if design.noise in ("shared factors", "real", "clusters") else design.noise,
        spikes=tuple(round(float(first * ratio**place), 2) for place in range(count)),
        scores=one_of(rng, "normal", *SCORES),
        covariates=one_of(rng, None, None, None, "several") if design.n_samples >= 12 else None,
    )


def _as_the_papers_assume(design: Design, rng: Rng) -> Design:
    """One strong spike with normal scores, in the white noise of many features."""
    n_features = log_uniform(rng, 200, 2000)
    return replace(design, n_features=n_features, noise="white", spikes=(n_features / 2,), gaps=0.0)


def vary_interval(design: Design, rng: Rng) -> Design:
    is_eigenvalue = design.method == "eigenvalue_interval"
    if rng.random() < 0.2:
        method = one_of(rng, "noise_reduction", *["cross_data"] * is_eigenvalue)
        return replace(_as_the_papers_assume(design, rng), options={"method": method})
    design = _with_spikes(design, rng, fewest=0)
    component = int(rng.integers(max(1, min(3, len(design.spikes))))) * is_eigenvalue
    return with_gaps(design, rng, **({"component": component} if component else {}))


def interval(design: Design, rng: Rng) -> Rates:
    X, population = _spiked(design, rng)
    truth = population.eigenvalues[design.options.get("component", 0)]
    if design.method == "contribution_ratio_interval":
        truth /= population.eigenvalues.sum()
    result = getattr(hdlss, design.method)(X, covariates=_covariates(design), **design.options)
    misses = truth < result.low - 1e-6 or truth > result.high + 1e-6
    return {"interval": float(misses), "nan": float(np.isnan(result.low))}


def vary_count(design: Design, rng: Rng) -> Design:
    return with_gaps(_with_spikes(design, rng, fewest=0), rng)


def count(design: Design, rng: Rng) -> Rates:
    X, _ = _spiked(design, rng)
    found = hdlss.count_spikes(X, covariates=_covariates(design), **design.options)
    return {"count": float(found > len(design.spikes))}


def with_one_spike(design: Design) -> Design:
    """A feature that loads has nine times the variance of its noise from the spike, on average."""
    return replace(design, spikes=(3.0 * design.n_features,))


def vary_loadings(design: Design, rng: Rng) -> Design:
    design = _with_spikes(replace(design, n_features=max(2, design.n_features)), rng, fewest=1)
    return with_gaps(with_one_spike(design), rng, missing="mean")


def loadings(design: Design, rng: Rng) -> Rates:
    X, population = _spiked(design, rng)
    result = hdlss.loading_tests(X, 1, covariates=_covariates(design), **design.options)
    return rates_of(population.loadings[0] != 0, result.pvalue[0], result.qvalue[0])
