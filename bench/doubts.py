"""Where the corrections and the warnings hold: shrinkage factors, pure noise, intervals and power."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.signal import lfilter

import hdlss
from hdlss.warnings import NoSignalWarning

from .data import real_data
from .report import run_parts, table

Rows = Iterator[list[object]]
REAL = ("all_leukemia", "colon", "golub", "srbct", "lung", "su", "covid19", "hapmap3_ceu_tsi")


def watched(call: Callable[[], object], *kinds: type[Warning]) -> tuple[object, bool]:
    """The result, and whether it came with one of these warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), any(issubclass(warning.category, kinds) for warning in caught)


def factors(quick: bool) -> None:
    def row(name: str, X: np.ndarray) -> list[object]:
        rng, found = np.random.default_rng(0), []
        for _ in range(2 if quick else 40):
            training, rest = np.split(rng.permutation(X), [2 * len(X) // 3])
            fit = hdlss.bias_adjusted_pca(training, 8, standardize=True)
            held_out = np.mean(fit.transform(rest, adjust=False) ** 2, 0) / np.mean(fit.scores**2, 0)
            found.append([held_out**0.5, np.minimum(fit.raw_shrinkage, 1), fit.shrinkage, fit.detected])
        truth, *estimates, detected = np.moveaxis(found, 1, 0)
        errors = [np.where(detected, np.abs(np.log(factor / truth)), np.nan) for factor in estimates]
        parts = ([error[:, part] for error in errors] for part in (slice(1), slice(1, 3), slice(3, 8)))
        return [name, *(" / ".join(f"{100 * np.nanmean(error):.0f}" for error in part) for part in parts)]

    rows = (row(name, data[0]) for name in REAL if (data := real_data(name)))
    header = ["data", "component 0", "1 and 2", "3 to 7"]
    table("Percent error of the factors against held-out samples: the paper's / pooled", header, rows)


NOISES = {
    "white": lambda white, rng: white,
    "neighbours correlated at 0.5": lambda white, rng: lfilter([1], [1, -0.5], white),
    "neighbours correlated at 0.9": lambda white, rng: lfilter([1], [1, -0.9], white),
    "spreads from 0.5 to 2": lambda white, rng: white * rng.uniform(0.5, 2, white.shape[1]),
    "lognormal spreads": lambda white, rng: white * rng.lognormal(0, 0.5, white.shape[1]),
}


def no_signal(quick: bool) -> None:
    def rate(noise: Callable[..., np.ndarray], shape: tuple[int, int], spike: float) -> str:
        rng, warned = np.random.default_rng(0), []
        for _ in range(5 if quick else 200):
            X = noise(rng.standard_normal(shape), rng)
            X[:, :20] += rng.standard_normal((len(X), 1)) * np.sqrt(spike * X.var(axis=0).sum() / 20)
            warned.append(watched(partial(hdlss.automatic_sparse_pca, X, 1), NoSignalWarning)[1])
        return f"{100 * np.mean(warned):.0f}"

    shapes = [(10, 500), (30, 2000), (100, 5000), (100, 500)]
    rows = (
        [name, *(f"{rate(noise, shape, 0)} / {rate(noise, shape, 1 / 3)}" for shape in shapes)]
        for name, noise in NOISES.items()
    )
    header = ["noise", *(f"{n} x {d}" for n, d in shapes)]
    table("Percent that warn: pure noise / with a spike of a quarter of the variance", header, rows)


SCORES = {
    "normal": lambda rng, size: rng.standard_normal(size),
    "exponential": lambda rng, size: rng.exponential(size=size),
    "t(5)": lambda rng, size: rng.standard_t(5, size) * 0.6**0.5,
    "a class of one in ten": lambda rng, size: (rng.random(size) < 0.1) / 0.3,
}


def _coverage(
    scores: Callable[..., np.ndarray], n: int, spikes: tuple[int, ...], quick: bool, **options: object
) -> str:
    """Percent covered."""
    rng, found = np.random.default_rng(0), []
    for _ in range(10 if quick else 1000):
        X = rng.standard_normal((n, 500), np.float32)
        X[:, : len(spikes)] = scores(rng, (n, len(spikes))) * np.sqrt(spikes)
        result = hdlss.eigenvalue_interval(X, assume="independent", **options)
        found.append(result.low <= spikes[result.component] <= result.high)
    return f"{100 * np.mean(found):.0f}"


def scores(quick: bool) -> None:
    methods = ("noise_reduction", "robust")
    rows = (
        [name, n, *(_coverage(law, n, (500,), quick, method=method) for method in methods)]
        for (name, law), n in itertools.product(SCORES.items(), (20, 100))
    )
    table("Percent covered at 95 %", ["scores", "n", *methods], rows)


def components(quick: bool) -> None:
    designs = [(3200, 800, 200), (800, 400, 200), (300, 250, 200), (80, 20, 5)]
    rows = (
        [spikes, n, *(_coverage(SCORES["normal"], n, spikes, quick, component=k) for k in range(3))]
        for spikes, n in itertools.product(designs, (20, 100))
    )
    table("Percent covered at 95 %, by component", ["spikes", "n", "0", "1", "2"], rows)


def power(quick: bool) -> None:
    def row(size: int, d: int, n_spikes: int) -> list[object]:
        rng, groups = np.random.default_rng(0), np.repeat([0, 1, 2], size)
        variances = np.r_[[1.5 * d, d][:n_spikes], np.ones(d - n_spikes)]
        means = np.outer([1, -1, 0], np.ones(d)) * np.sqrt(3 / size / d**0.5)
        ask = partial(hdlss.lfd_power, means, [size] * 3, variances, n_spikes=n_spikes)
        limit = ask(method="asymptotic")
        runs = 20 if quick else 1000
        draws = (means[groups] + rng.standard_normal((3 * size, d)) * variances**0.5 for _ in range(runs))
        test = np.mean([hdlss.lfd_test(X, groups, n_resamples=199, rng=rng).pvalue <= 0.05 for X in draws])
        simulated = ask(method="simulation", n_simulations=runs, rng=1)
        return [size, d, n_spikes, f"{test:.2f}", f"{simulated:.2f}", f"{limit:.2f}"]

    designs = [(20, 1000, 0), (40, 400, 2), (10, 100, 2), (10, 1000, 2)]
    header = ["group size", "d", "spikes", "`lfd_test`", "simulation", "asymptotic"]
    table("Power with three groups", header, (row(*design) for design in designs))


if __name__ == "__main__":
    run_parts(__doc__, factors, no_signal, scores, components, power)
