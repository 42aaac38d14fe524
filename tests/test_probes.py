"""The classifier as a linear probe, the covariance model as a monitor, and both as PyTorch modules."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.special import log_softmax
from scipy.stats import multivariate_normal

import hdlss
from hdlss.estimators import DiscriminantClassifier
from hdlss.warnings import UnitsWarning
from hdlss_backends import to_host
from support import assert_close, needs, spiked, torch


def classes(n_classes, n_samples=60, n_features=300, seed=0):
    rng, y = np.random.default_rng(seed), np.arange(n_samples) % n_classes
    return 5 + rng.normal(size=(n_samples, n_features)) + 0.3 * rng.normal(size=(n_classes, n_features))[y], y


@pytest.mark.parametrize("screen", [True, False])
def test_standardize_divides_by_the_root_of_the_variance_plus_the_median_one(library, screen):
    X, y = classes(3)
    X[:, :10] *= 30
    variances = X[:30].var(axis=0, ddof=1)
    scaled = X / np.sqrt(variances + np.median(variances))
    expected = DiscriminantClassifier(screen, standardize=False).fit(scaled[:30], y[:30])
    for standardize in (True, "auto"):
        model = DiscriminantClassifier(screen, standardize=standardize).fit(library(X[:30]), y[:30])
        found = model.predict_log_proba(library(X[30:]))
        assert_close(found, expected.predict_log_proba(scaled[30:]), library.tolerance)


def test_features_that_are_drowned_are_told_and_the_advice_works():
    X, y = classes(2)
    few, half = (X * np.where(np.arange(300) < count, 1e4, 1) for count in (10, 160))
    with pytest.warns(UnitsWarning, match="Pass standardize=True"):
        DiscriminantClassifier(standardize=False).fit(few, y)
    DiscriminantClassifier(standardize=True).fit(few, y)
    with pytest.warns(UnitsWarning, match="StandardScaler"):
        DiscriminantClassifier().fit(half, y)
    DiscriminantClassifier().fit(half / half.std(axis=0), y)
    with pytest.warns(UnitsWarning, match="standardize=True"):
        hdlss.covariance(half)
    hdlss.covariance(half, standardize=True)


@pytest.mark.parametrize("n_classes", [2, 4])
@pytest.mark.parametrize("standardize", [False, True])
def test_without_screening_the_rule_is_linear(library, n_classes, standardize):
    X, y = classes(n_classes)
    model = DiscriminantClassifier(False, standardize=standardize).fit(library(X[:40]), y[:40])
    new = library(X[40:])
    logits = X[40:] @ to_host(model.coef_).T + to_host(model.intercept_)
    assert_close(model.decision_function(new), logits.squeeze(), library.tolerance)
    logits = np.c_[np.zeros(20), logits] if n_classes == 2 else logits
    assert_close(model.predict_log_proba(new), log_softmax(logits, axis=1), library.tolerance)


def test_a_screened_classifier_has_no_slopes_and_finite_logarithms():
    X, y = classes(3)
    model = DiscriminantClassifier().fit(X, y)
    with pytest.raises(AttributeError, match="screen=False"):
        _ = model.coef_
    far = X.mean(axis=0) + 1e4 * (X - X.mean(axis=0))
    assert np.isfinite(model.predict_log_proba(far)).all()
    assert model.predict_proba(far).min() == 0
    assert (model.decision_function(X).argmax(axis=1) == model.predict(X)).all()


@pytest.mark.parametrize("labels", [["a", "b", "c"], [7, 3, 5], [False, True, True]])
def test_a_classifier_is_saved_whole(library, tmp_path, labels):
    X, y = classes(3)
    frame = pd.DataFrame(X).add_prefix("unit")
    model = DiscriminantClassifier(standardize=True, missing="mean").fit(frame, np.array(labels)[y])
    model.save(tmp_path / "probe")
    loaded = hdlss.load(tmp_path / "probe")
    assert loaded.get_params() == model.get_params()
    assert vars(loaded).keys() == vars(model).keys()
    assert loaded.classes_.dtype == model.classes_.dtype
    assert loaded.leave_one_out_predictions_.tolist() == model.leave_one_out_predictions_.tolist()
    assert_close(loaded.predict_proba(frame.iloc[:, ::-1]), model.predict_proba(frame), 1e-12)
    placed = hdlss.load(tmp_path / "probe", like=library(X))
    with pytest.warns(UserWarning, match="feature names"):
        assert_close(placed.predict_proba(library(X)), model.predict_proba(frame), library.tolerance)


def test_a_saved_classifier_of_counts_keeps_their_normalisation(tmp_path):
    X, y = classes(2)
    counts = np.round(np.exp(X / 2 + 3))
    model = DiscriminantClassifier().fit(hdlss.from_counts(counts[:40]), y[:40])
    model.save(tmp_path / "probe")
    new = hdlss.from_counts(3 * counts[40:])
    assert_close(hdlss.load(tmp_path / "probe").predict_proba(new), model.predict_proba(new), 1e-12)


@pytest.mark.parametrize("absent", [0, 7])
def test_samples_with_gaps_are_judged_by_the_normal_law_of_what_they_have(library, monkeypatch, absent):
    monkeypatch.setattr("hdlss._prediction.posterior._SYSTEM_ENTRIES", 50_000)  # two samples at a time
    X, names = spiked(30, 40), [f"g{column}" for column in range(40)]
    new = X[20:].copy()
    new[[1, 4, 5, 8, 9], [3, 20, 21, 9, 30]] = np.nan
    whole = hdlss.covariance(X[:20])
    covariance = whole.components.T @ whole.components + np.diag(whole.noise_variances)
    densities, filled = [], new.copy()
    for row, seen in zip(filled, (new == new) & (np.arange(40) >= absent), strict=True):
        known = covariance[np.ix_(seen, seen)]
        densities.append(multivariate_normal(whole.mean[seen], known).logpdf(row[seen]))
        row[:] = whole.mean + covariance[:, seen] @ np.linalg.solve(known, (row - whole.mean)[seen])
    model = hdlss.covariance(library(X[:20]), feature_names=names, missing="mean")
    given = {"X": library(new[:, absent:]), "feature_names": names[absent:]}
    assert_close(model.log_density(**given), np.array(densities), library.tolerance)
    assert_close(model.impute(**given), filled, library.tolerance)


@pytest.fixture(params=["Classifier", "Density", "Classifier with gaps", "Density with gaps"])
def module_and_answer(request):
    needs("torch")
    X, y = classes(3, n_features=120)
    missing = "mean" if "gaps" in request.param else "raise"
    training, new = X[:40].astype(np.float32), X[40:].astype(np.float32)
    if missing == "mean":
        new[::3, ::7] = np.nan
    if request.param.startswith("Classifier"):
        model = DiscriminantClassifier(missing=missing).fit(training, y[:40])
        made = hdlss.nn.Classifier.from_fit(model), hdlss.nn.Classifier(120, 3, missing=missing)
        return *made, torch.tensor(new), model.predict_log_proba(new)
    model = hdlss.covariance(training, missing=missing)
    made = hdlss.nn.Density.from_fit(model), hdlss.nn.Density(120, missing=missing)
    return *made, torch.tensor(new), model.log_density(new)


def test_a_module_gives_the_fit_s_answer_and_keeps_its_state(module_and_answer):
    module, empty, new, expected = module_and_answer
    file = io.BytesIO()
    torch.save(module.state_dict(), file)
    empty.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert_close(empty(new), expected, 1e-5)
    assert_close(module(new.reshape(4, 5, 120)).flatten(0, 1), expected, 1e-5)
    assert_close(module(new[1]), expected[1], 1e-5)
    assert module(new[:0]).shape == (0, *expected.shape[1:])
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(module(new), expected, 1e-5)
    assert module.double()(new.double()).dtype == torch.float64
    assert_close(module.half()(new.half()), expected, 0.02)
    assert module.float().to("meta")(new.to("meta")).shape == expected.shape


def test_a_module_compiles_exports_and_passes_a_gradient(module_and_answer):
    module, _, new, expected = module_and_answer
    torch.compiler.reset()
    assert_close(torch.compile(module, fullgraph=True, backend="aot_eager")(new), expected, 1e-5)
    program = torch.export.export(module, (new,), dynamic_shapes=[{0: torch.export.Dim("batch")}])
    assert_close(program.module()(new[:5]), expected[:5], 1e-5)
    assert torch.autograd.gradcheck(module.double(), new[1:3].double().requires_grad_(), fast_mode=True)


def test_modules_take_fits_of_any_library_with_their_labels_and_covariates(library):
    needs("torch")
    X, y = classes(2)
    probe = DiscriminantClassifier().fit(library(X), np.array(["cat", "dog"])[y])
    assert hdlss.nn.Classifier.from_fit(probe).classes == ["cat", "dog"]
    module = hdlss.nn.Density.from_fit(hdlss.covariance(library(X[:40]), covariates=y[:40])).cpu()
    expected = hdlss.covariance(X[:40], covariates=y[:40]).log_density(X[40:], covariates=y[40:])
    assert_close(module(torch.tensor(X[40:]), y[40:]), expected, library.tolerance)
    with pytest.raises(TypeError, match="fitted"):
        hdlss.nn.Classifier.from_fit(DiscriminantClassifier())


def test_a_few_huge_units_are_noticed_though_the_others_are_even():
    """As in the last token of distilgpt2, a hundredth of the units holds three quarters of the variance."""
    rng, y = np.random.default_rng(0), np.arange(60) % 3
    X = rng.normal(size=(60, 800)) + 0.2 * rng.normal(size=(3, 800))[y]
    X[:, :8] *= 17
    with pytest.warns(hdlss.warnings.UnitsWarning, match="standardize=True"):
        DiscriminantClassifier(standardize=False).fit(X, y)
    automatic, standardised = (DiscriminantClassifier(standardize=each).fit(X, y) for each in ("auto", True))
    np.testing.assert_allclose(automatic.predict_proba(X), standardised.predict_proba(X))
