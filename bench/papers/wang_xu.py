"""Wang and Xu: the power of the least favorable direction test, at 5 %."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from types import SimpleNamespace

import numpy as np

import hdlss

from .cells import Cell, cell, published

_BATCH = 50
# The paper does not give its number of permutations.
_PERMUTATIONS = 199


def _rejections(
    tests: Mapping[str, Callable],
    noise: Callable,
    means: np.ndarray,
    size: int,
    quick: bool,
    rng: np.random.Generator,
) -> dict[str, list[np.ndarray]]:
    groups, found = np.repeat(np.arange(len(means)), size), {name: [] for name in tests}
    for _ in range(1 if quick else 1000 // _BATCH):
        X = noise((_BATCH, len(groups), means.shape[1])) + means[groups]
        for name, test in tests.items():
            found[name].append(test(X, groups, n_resamples=_PERMUTATIONS, rng=rng).pvalue <= 0.05)
    return found


def _at_snr(means: np.ndarray, size: int, snr: float, noise_eigenvalues: np.ndarray) -> np.ndarray:
    signal = size * np.sum((means - means.mean(axis=0)) ** 2)
    return means * np.sqrt(snr * np.linalg.norm(noise_eigenvalues) / signal)


def _tables(tests: Mapping[str, Callable], quick: bool) -> Iterator[Cell]:
    rng = np.random.default_rng(0)
    for row in itertools.islice(published("wang_xu_tables"), 0, None, 16 if quick else 1):
        number, d, snr = int(row["table"]), int(row["d"]), int(row["snr"])
        size, means = 10 if number % 2 else 25, np.zeros((3, d))
        if number <= 2:
            means[0], means[1] = 1, -1
        else:
            means[0, : d // 5] = means[1, d // 5 : 2 * d // 5] = 1
        spreads = np.sqrt(np.r_[1.5 * d, d, np.ones(d - 2)])

        def noise(shape: tuple[int, ...], spreads: np.ndarray = spreads) -> np.ndarray:
            return spreads * rng.standard_normal(shape)

        found = _rejections(tests, noise, _at_snr(means, size, snr, np.ones(d - 2)), size, quick, rng)
        for name, values in found.items():
            yield cell(f"Table {number}, d = {d}: power by SNR", name, snr, values, row[name], 1000)


def tables_1_to_4(quick: bool) -> Iterator[Cell]:
    return _tables({"CX": hdlss.cai_xia_test, "SC": hdlss.schott_test, "LFD": hdlss.lfd_test}, quick)


def known_variances(quick: bool) -> Iterator[Cell]:
    """The tables' CX columns, if the test divides by the true variances and not by estimates."""

    def test(
        X: np.ndarray, groups: np.ndarray, n_resamples: int, rng: np.random.Generator
    ) -> SimpleNamespace:
        d = X.shape[-1]
        scaled = (X - X.mean(axis=1, keepdims=True)) / np.sqrt(np.r_[1.5 * d, d, np.ones(d - 2)])
        members = np.eye(3)[[groups, *(rng.permutation(groups) for _ in range(n_resamples))]]
        largest = np.sum((members.mT @ scaled[:, None]) ** 2, axis=-2).max(axis=-1)
        return SimpleNamespace(pvalue=np.mean(largest >= largest[:, :1], axis=1))

    return _tables({"CX": test}, quick)


def figure_1(quick: bool) -> Iterator[Cell]:
    rng, d = np.random.default_rng(0), 150
    tests = {
        "LFD": hdlss.lfd_test,
        "SR": hdlss.srivastava_test,
        "CQ": hdlss.chen_qin_test,
        "CLX": hdlss.cai_liu_xia_test,
        "FZWZ": hdlss.feng_test,
    }
    means = np.array([np.repeat([1.0, -1.0], d // 2), np.zeros(d)])
    for correlation in np.arange(0, 10, 4 if quick else 1) / 10:

        def noise(shape: tuple[int, ...], shared: float = correlation) -> np.ndarray:
            return (1 - shared) ** 0.5 * rng.standard_normal(shape) + shared**0.5 * rng.standard_normal(
                (*shape[:-1], 1)
            )

        found = _rejections(
            tests, noise, _at_snr(means, 20, 5, np.full(d - 1, 1 - correlation)), 20, quick, rng
        )
        for name, values in found.items():
            yield cell("Two groups: power by correlation", name, correlation, values)


SIMULATIONS, ANALYSES = [tables_1_to_4, figure_1], [known_variances]
