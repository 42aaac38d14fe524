"""The classifier, the covariance, the whitened count, tests of loadings, and clusters by spread."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import hdlss
from hdlss import warnings as said
from hdlss.estimators import DiscriminantClassifier
from hdlss_backends import to_host
from support import Watched, assert_close, assert_same, spiked, torch

SPREADS = np.exp(np.random.default_rng(0).normal(0, 0.7, 200))
X, NEW = np.split(spiked(36) * SPREADS, [30])
CLASSES = np.arange(30) % 3
LABELLED = X + 1.5 * SPREADS * (np.arange(200) // 10 == 5 + CLASSES[:, None])


def literal_covariance(X):
    (n, d), X = X.shape, X - X.mean(axis=0)
    m = n - 1

    def moderate(q):
        logs = np.log(q / m)
        nu = 1 + 2 / max(logs.var() - 2 / (m - 1), 0.001)
        return nu * np.exp(logs.mean() + 1 / m - 1 / nu), nu

    def ridge(variances):
        gram, remove, tried = X / variances @ X.T, np.eye(n) - 1 / n, []
        for c in np.trace(gram) / m * 10 ** np.arange(-6, 2.1, 0.25):
            P = remove @ np.linalg.inv(gram + c * np.eye(n)) @ remove
            D = 1 / np.diag(P) - c * n / m
            loss = (
                d * np.log(D.mean())
                + np.linalg.slogdet(np.eye(n) + gram / c)[1]
                + np.log(c * np.diag(P)).mean()
            )
            tried.append((loss, c, P, D))
        return min(tried, key=lambda entry: entry[0])[1:]

    q0, nu = moderate(q := np.sum(X**2, axis=0))
    P = ridge((q0 + q) / (nu + m))[1]
    q0, nu = moderate(q := np.sum(X * (E := P @ X), axis=0))
    c, _, D = ridge(psi := (q0 + q) / (nu + m))
    D = (
        D
        * np.sum(E**2 * (nu + m - 1) / (q0 + q - E**2 / np.diag(P)[:, None]), axis=1)
        / np.sum(E**2 / psi, axis=1)
    )
    return D.mean() / d * (np.diag(psi) + X.T @ X / c), D / D.mean() * d


def test_the_covariance_is_the_literal_one(library, tmp_path):
    (sigma, left_out), centred, tolerance = (
        literal_covariance(X),
        NEW - X.mean(axis=0),
        10 * library.tolerance,
    )
    hdlss.covariance(library(X)).save(tmp_path / "model")
    model, new = hdlss.load(tmp_path / "model", like=library(X)), library(NEW)
    distances = np.sum(centred * np.linalg.solve(sigma, centred.T).T, axis=1)
    assert_close(model.distances, left_out, tolerance)
    assert_close(model.mahalanobis(new), distances, tolerance)
    assert_close(model.log_density(new), stats.multivariate_normal(cov=sigma).logpdf(centred), tolerance)
    assert_close(model.pvalue(new), (1 + np.sum(left_out >= distances[:, None], axis=1)) / 31, 1e-6)

    seen = np.arange(200) % 3 > 0
    gappy, observed = library(np.where(seen, NEW, np.nan)), sigma[np.ix_(seen, seen)]
    likeliest = X.mean(axis=0) + centred[:, seen] @ np.linalg.solve(observed, sigma[seen])
    assert_close(model.impute(gappy), likeliest, tolerance)
    marginal = stats.multivariate_normal(cov=observed).logpdf(centred[:, seen])
    assert_close(model.log_density(gappy, missing="mean"), marginal, tolerance)


def test_impute_gives_a_frame_for_a_frame():
    model, new = (
        hdlss.covariance(pd.DataFrame(X).add_prefix("g")),
        pd.DataFrame(NEW, list("abcdef")).add_prefix("g"),
    )
    new.iloc[1, 5] = new["g0"] = np.nan
    expected, given = model.impute(new.to_numpy()), new.iloc[:, :0:-1].assign(note="kept")
    for found in (model.impute(given), model.impute(pl.from_pandas(given)).to_pandas()):
        assert list(found.columns) == [*given.columns, "g0"]
        assert_close(found[new.columns], expected)
    assert model.impute(given).index.equals(new.index)
    assert_close(model.impute(new.loc["b"]), expected[1])


def test_the_density_s_gradient():
    new = torch.tensor(NEW, requires_grad=True)
    hdlss.covariance(torch.tensor(X)).log_density(new).sum().backward()
    assert_close(new.grad, -np.linalg.solve(literal_covariance(X)[0], (NEW - X.mean(axis=0)).T).T, 1e-6)


@pytest.mark.parametrize("batch", [False, True])
def test_sound_samples_are_flagged_at_the_level(batch):
    rng, rates, sites = np.random.default_rng(0), [], np.arange(239) % 3
    for _ in range(20):
        data = (
            rng.normal(size=(239, 3)) @ rng.normal(size=(3, 200)) + rng.standard_t(5, (239, 200))
        ) * SPREADS
        data += batch * 5 * rng.normal(size=(3, 200))[sites]
        model = hdlss.covariance(data[:39], covariates=sites[:39] if batch else None)
        rates.append(np.mean(model.pvalue(data[39:], covariates=sites[39:] if batch else None) <= 0.05))
    assert 0.03 <= np.mean(rates) <= 0.07
    with pytest.warns(said.FewSamplesWarning, match="5 %"):
        hdlss.covariance(X[:18]).pvalue(NEW)


@pytest.mark.parametrize("options", [{"missing": "mean"}, {"weights": np.linspace(0.7, 1.4, 39)}])
def test_gaps_and_weights_keep_the_level_where_distances_hardly_vary(options):
    rng, rates = np.random.default_rng(0), []
    for _ in range(20):
        training, new = np.split(
            rng.binomial(2, rng.uniform(0.2, 0.8, 2000), (139, 2000)).astype(float), [39]
        )
        training[rng.random(training.shape) < 0.03 * ("missing" in options)] = np.nan
        rates.append(np.mean(hdlss.covariance(training, **options).pvalue(new) <= 0.05))
    assert 0.01 <= np.mean(rates) <= 0.08  # gaps make it cautious here


def test_a_few_noisy_features_are_no_spikes_once_whitened():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(10, 60, 1000)) * np.exp(rng.normal(0, 1, 1000)) * rng.uniform(1, 2, (10, 60, 1))
    spikes = rng.normal(size=(10, 60, 3)) @ (rng.normal(size=(3, 1000)) * noise.std(axis=(0, 1)) / 3)
    assert np.mean(hdlss.count_spikes(noise, "whitened") == 0) >= 0.9
    assert np.mean(hdlss.count_spikes(noise + spikes, "whitened") == 3) >= 0.8
    data = spiked()
    data[:, 77] *= 12
    assert hdlss.count_spikes(data, "tracy_widom") == 3
    assert hdlss.count_spikes(data, "whitened") == 2


def test_loading_tests_are_the_literal_ones_and_hold_their_level():
    data = spiked(30, 2000)
    data[:, :16] *= 2
    found, (left, singular, _) = (
        hdlss.loading_tests(data),
        np.linalg.svd(data - data.mean(axis=0), full_matrices=False),
    )
    values, z = singular[:29] ** 2, left[:, :29].T @ data
    factors = np.r_[(values[0] / (values[0] - values[1])) ** 2, np.ones(27)]
    t = z[0] / (1 + 1 / (values[0] - values[1:]) @ z[1:] ** 2) / np.sqrt(factors @ z[1:] ** 2 / 28)
    assert_close(found.statistic[0], np.abs(t) * np.sign(hdlss.pca(data).components[0]))
    assert_close(found.feature_table()["pvalue_0"], 2 * stats.t.sf(np.abs(t), 28))
    assert np.mean(found.pvalue[:, 16:] <= 0.05) <= 0.06
    assert np.flatnonzero(found.qvalue[0] <= 0.05).tolist() == list(range(8))
    with pytest.warns(said.MixedComponentsWarning):
        hdlss.loading_tests(np.c_[data[:, :8], np.roll(data[:, :8], 1, axis=0), data[:, 16:]])


def test_spread_finds_the_lineages_and_predicts_new_samples():
    data = hdlss.datasets.load_leukemia()
    found = hdlss.cluster(data.X[::2], method="spread")
    for labels, truth in ((found.labels, data.y[::2]), (found.predict(data.X[1::2]), data.y[1::2])):
        assert np.mean(labels == (truth == "T")) in (0, 1)
    assert_close(found.pca.transform(data.X[::2], adjust=False), found.pca.scores, 1e-4)
    with pytest.raises(ValueError, match="n_components"):
        hdlss.cluster(np.stack([X, X]), method="spread")


def test_leaving_one_out_equals_refitting(real_data):
    values, labels = real_data("colon")
    values, model = np.log(values), DiscriminantClassifier(screen=False)
    refitted = [
        model.fit(np.delete(values, row, 0), np.delete(labels, row)).predict(values[[row]])[0]
        for row in range(62)
    ]
    assert model.fit(values, labels).leave_one_out_predictions_.tolist() == refitted
    assert model.leave_one_out_errors_ == 8


def test_screening_finds_few_features_and_its_errors_are_honest():
    rng, labels = np.random.default_rng(0), np.arange(240) % 2
    data = rng.normal(size=(240, 3000))
    assert DiscriminantClassifier().fit(data[:40], labels[:40]).leave_one_out_errors_ >= 12
    data[:, :3] += 3 * labels[:, None]
    screened, dense = (DiscriminantClassifier(screen).fit(data[:40], labels[:40]) for screen in (True, False))
    assert screened.score(data[40:], labels[40:]) > 0.95 > 0.9 > dense.score(data[40:], labels[40:])
    assert screened.feature_importances_[:3].sum() > 0.8
    with pytest.raises(ValueError, match="only 1 sample of 'rare'"):
        DiscriminantClassifier().fit(X, ["rare", *"ab" * 14, "a"])


def test_the_classifier_is_the_same_on_every_backend_and_source(library):
    expected = DiscriminantClassifier().fit(LABELLED, CLASSES)
    found = DiscriminantClassifier().fit(library(LABELLED), CLASSES)
    assert_same(found.predict_proba(library(NEW)), expected.predict_proba(NEW), library.tolerance)
    assert np.array_equal(to_host(found.leave_one_out_predictions_), expected.leave_one_out_predictions_)
    moved = DiscriminantClassifier(missing="mean").fit(Watched(1e3 * LABELLED[:, ::-1] + 5), CLASSES)
    assert_close(moved.predict_proba(1e3 * NEW[:, ::-1] + 5), expected.predict_proba(NEW))
