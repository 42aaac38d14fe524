"""The published results of Yata and Aoshima, and the corners of their threshold."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import hdlss
from hdlss import datasets
from hdlss.metrics import direction_error
from hdlss_backends import to_host
from support import assert_close, spiked

SUPPORT_SIZES = {
    True: {0.1: [17, 50], 0.2: [52, 134], 0.5: [381, 640]},
    False: {0.1: [88, 13], 0.2: [229, 35], 0.5: [977, 223]},
}
BALANCED = datasets.load_leukemia(balanced=True)


@pytest.mark.parametrize("balanced", [True, False])
def test_published_support_sizes_and_separation(library, balanced):
    leukemia = datasets.load_leukemia(balanced=balanced)
    for omega, sizes in SUPPORT_SIZES[balanced].items():
        fit = hdlss.automatic_sparse_pca(library(leukemia.X), omega=omega)
        assert to_host(fit.support_size).tolist() == sizes
        if balanced:
            assert adjusted_rand_score(leukemia.y, to_host(fit.scores)[:, 0] > 0) == 1


def test_published_angles_of_thresholded_pca(library):
    for threshold, angle in [(0.01, 0.154), (0.05, 0.266)]:
        first, second = to_host(hdlss.thresholded_pca(library(BALANCED.X), threshold=threshold).components)
        assert np.arcsin(abs(first @ second)) == pytest.approx(angle, abs=5e-4)


def test_the_shipped_data_is_the_original_rounded(real_data):
    X, y = real_data("all_leukemia")
    assert np.abs(datasets.load_leukemia().X - X).max() <= 5.001e-4
    assert (datasets.load_leukemia().y == y).all()
    assert_close(hdlss.noise_reduced_pca(X[np.r_[:33, 95:128]]).eigenvalues, [445.6654, 298.2519], 2e-7)


@pytest.mark.parametrize(
    ("make", "sparse_error", "plain_error"),
    [
        (datasets.make_single_feature_spikes, [0.009, 0.046], [0.22, 0.63]),
        (datasets.make_block_spikes, [0.040, 0.046], [0.22, 0.62]),
        (lambda rng: datasets.make_dense_spike(gaussian=True, rng=rng), [0.048], [0.017]),
    ],
)
def test_errors_in_the_simulations(make, sparse_error, plain_error):
    runs = [make(rng=seed) for seed in range(40)]
    X, truth = np.stack([run.X for run in runs]), runs[0].components
    for method, expected in [(hdlss.automatic_sparse_pca, sparse_error), (hdlss.pca, plain_error)]:
        errors = direction_error(method(X, len(truth)).components, truth)
        assert np.all(np.abs(errors.mean(axis=0) - expected) < 4 * errors.std(axis=0) / 40**0.5 + 0.002)


def test_ties_at_the_threshold_are_all_kept(library):
    X = spiked(30, 67)
    tripled = np.hstack([X, -X, X])
    for omega in (0.01, 0.3, 1.0):
        first, second, third = np.split(
            to_host(hdlss.automatic_sparse_pca(library(tripled), omega=omega).components), 3, 1
        )
        assert_close(second, -first, library.tolerance)
        assert_close(third, first, library.tolerance)
        assert (first.max(axis=1) == np.abs(first).max(axis=1)).all()


def test_without_noise_every_feature_is_kept(library):
    rng = np.random.default_rng(0)
    X = np.outer(rng.standard_normal(20), rng.uniform(1, 2, 300))
    assert to_host(hdlss.automatic_sparse_pca(library(X), 1).support_size) == [300]


def test_normalize_changes_only_the_length():
    plain, normalized = (
        hdlss.automatic_sparse_pca(spiked(), omega=0.4, normalize=flag) for flag in (False, True)
    )
    lengths = np.linalg.norm(plain.components, axis=1)
    assert (lengths**2 >= 0.4).all()
    assert_close(normalized.components, plain.components / lengths[:, None])
    assert_close(normalized.scores, plain.scores / lengths)


def test_the_sign_rule_separates_the_leukaemias():
    assert adjusted_rand_score(BALANCED.y, hdlss.cluster(BALANCED.X).labels) == 1
    everyone = datasets.load_leukemia()
    assert adjusted_rand_score(everyone.y, hdlss.cluster(everyone.X).labels) < 0.2
    result = hdlss.cluster(everyone.X, component=1)
    assert np.sum(result.labels == (everyone.y == "B")) >= 123
    assert (result.labels == (result.pca.scores[:, 1] > 0)).all()
    assert (result.predict(everyone.X) == result.labels).all()


@pytest.mark.parametrize("sizes", [(20, 17, 21), (30, 5, 12, 8, 9)])
def test_more_classes_are_found_in_any_order(sizes):
    rng = np.random.default_rng(0)
    y = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    means = 3 * rng.standard_normal((len(sizes), 1000)) * (rng.random((len(sizes), 1000)) < 0.1)
    X = means[y] + rng.standard_normal((len(y), 1000))
    labels = hdlss.cluster(X, len(sizes)).labels
    assert adjusted_rand_score(y, labels) == 1
    assert (hdlss.cluster(X[::-1], len(sizes)).labels == labels[::-1]).all()


def test_k_means_does_as_well_as_scikit_learn_on_srbct(real_data):
    from sklearn.cluster import KMeans

    result = hdlss.cluster(real_data("srbct")[0], 4)
    inertia = np.sum((result.pca.scores - result.centers[result.labels]) ** 2)
    assert inertia <= 1.01 * KMeans(4, n_init=20, random_state=0).fit(result.pca.scores).inertia_
