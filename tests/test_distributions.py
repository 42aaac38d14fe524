"""`distribution_test`."""

import itertools

import numpy as np
import pytest

import hdlss
from support import assert_close


def literal_kernels(X):
    n = len(X)
    variances = X.var(axis=0, ddof=1)
    Z = (X - X.mean(axis=0)) / np.sqrt(variances + np.median(variances))
    values, vectors = np.linalg.eigh(Z @ Z.T)
    W = vectors * (values / (values + values.mean())) @ vectors.T
    D = np.sum((Z[:, None] - Z) ** 2, axis=-1)
    oddness = np.outer(W.diagonal(), W.diagonal())
    for K in (W / np.sqrt(oddness), np.exp(-2 * D / np.median(D[np.triu_indices(n, 1)])), oddness):
        np.fill_diagonal(K, 0)
        K = K - K.sum(axis=0) / (n - 2) - K.sum(axis=0)[:, None] / (n - 2) + K.sum() / (n - 1) / (n - 2)
        yield K * (1 - np.eye(n))


@pytest.mark.parametrize("sizes", [(4, 4), (3, 5), (2, 2, 3)])
@pytest.mark.parametrize("n_features", [2, 60])
def test_every_relabelling_gives_the_literal_score(library, sizes, n_features):
    rng, groups = np.random.default_rng(0), np.repeat(range(len(sizes)), sizes)
    X = rng.normal(size=(len(groups), n_features)) * rng.uniform(0.3, 3, n_features) * (1 + groups[:, None])
    draws = sorted(set(itertools.permutations(groups)))
    members = np.array(draws)[:, None] == np.arange(len(sizes))[:, None]
    statistics = [
        [sum(K[np.ix_(m, m)].sum() / m.sum() for m in one) for one in members] for K in literal_kernels(X)
    ]
    ranks = np.array([[np.sum(np.array(row) >= value - 1e-12) for value in row] for row in statistics])
    scores, given = np.sum(1 / ranks, axis=0), draws.index(tuple(groups))

    result = hdlss.distribution_test(library(X), groups)
    tolerance = 1e-9 if library.dtype == np.float64 else 0.03
    assert result.method == "exact"
    assert_close(result.null_distribution, scores, tolerance)
    assert float(result.pvalue) == pytest.approx(np.mean(scores >= scores[given] - 1e-12), tolerance)
    own = [float(p) for p in (result.direction_pvalue, result.distance_pvalue, result.oddness_pvalue)]
    assert own == pytest.approx(ranks[:, given] / len(draws), tolerance)


@pytest.mark.parametrize("n_features", [1, 5, 200])
def test_the_level_is_exact_also_with_copies_and_heavy_tails(n_features):
    rng = np.random.default_rng(0)
    X = rng.standard_t(2, (600, 14, n_features))
    X = X.round() if n_features == 1 else X
    found = hdlss.distribution_test(X, np.arange(14) < 4, n_resamples=99, rng=0).pvalue
    assert 0.02 < np.mean(found <= 0.05) < 0.075


def test_it_sees_a_change_of_spread_that_manova_ignores_and_respects_strata():
    rng, later = np.random.default_rng(0), np.arange(60) >= 30
    X = rng.normal(size=(60, 300)) * np.where(later, 1.15, 1)[:, None]
    assert hdlss.distribution_test(X, later, n_resamples=999, rng=0).pvalue < 0.005
    assert hdlss.manova(X, later, n_resamples=999, rng=0).pvalue > 0.05
    groups = later ^ (np.arange(60) % 5 == 0)  # They follow the batches, and do not differ within one.
    assert hdlss.distribution_test(X, groups, n_resamples=999, rng=0).pvalue < 0.01
    assert hdlss.distribution_test(X, groups, n_resamples=999, rng=0, strata=later).pvalue > 0.05
