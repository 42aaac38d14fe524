"""The estimators in scikit-learn."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, permutation_test_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import hdlss
from hdlss import estimators
from support import assert_close, assert_same, spiked

X = spiked()
KINDS = [getattr(estimators, name) for name in estimators.__all__]
TRANSFORMERS = [kind for kind in KINDS if hasattr(kind, "transform")]

DIFFERENT_BY_DESIGN = "fit_transform gives the training scores, and transform corrects new samples"
EXPECTED_FAILURES = {
    estimators.BiasAdjustedPCA: dict.fromkeys(
        ["check_transformer_general", "check_transformer_data_not_an_array"], DIFFERENT_BY_DESIGN
    ),
}


@pytest.mark.filterwarnings("ignore")  # the checks' data is tiny noise
@pytest.mark.parametrize("kind", KINDS)
def test_passes_the_checks_of_scikit_learn(kind):
    expected = EXPECTED_FAILURES.get(kind, {})
    results = check_estimator(kind(), expected_failed_checks=expected, on_fail=None)
    failed = {result["check_name"]: result["exception"] for result in results if result["status"] == "failed"}
    assert not failed
    assert sum(result["status"] == "passed" for result in results) > 35


@pytest.mark.parametrize("kind", [kind for kind in KINDS if hasattr(kind, "_function")])
def test_has_the_parameters_and_the_result_of_its_function(kind):
    parameters = inspect.signature(kind._function).parameters
    per_call = {"X", "covariates", "feature_names", "sample_names", "like", "sheet", "layer"}
    assert kind().get_params() == {name: parameters[name].default for name in parameters.keys() - per_call}
    assert_same(pickle.loads(pickle.dumps(clone(kind()).fit(X))).result_, kind._function(X), 0)


@pytest.mark.parametrize("kind", TRANSFORMERS)
@pytest.mark.parametrize("output", ["pandas", "polars"])
def test_frames_in_and_out(kind, output):
    frame = pd.DataFrame(X, columns=[f"gene {index}" for index in range(200)])
    model = kind().set_output(transform=output)
    trained, new = model.fit_transform(frame), model.transform(frame.iloc[:, ::-1])
    names = [f"{kind.__name__.lower()}{index}" for index in range(2)]
    assert list(trained.columns) == list(new.columns) == list(model.get_feature_names_out()) == names
    assert list(model.feature_names_in_) == list(frame.columns)
    assert_close(trained.to_numpy(), model.scores_)
    assert_close(new.to_numpy() * getattr(model, "shrinkage_", 1), model.scores_)


def test_a_grid_search_over_a_pipeline_tells_b_from_t_cells():
    data = hdlss.datasets.load_leukemia(balanced=True)
    pipeline = make_pipeline(estimators.AutomaticSparsePCA(), LogisticRegression())
    search = GridSearchCV(pipeline, {"automaticsparsepca__omega": [0.1, 1.0]}, cv=3).fit(data.X, data.y)
    assert search.best_score_ > 0.95


def test_arrays_of_any_library_pass_through(library):
    data, model = library(X), estimators.AutomaticSparsePCA()
    for scores in (model.fit_transform(data), model.transform(data)):
        assert type(scores) is type(data)
        assert_close(scores, hdlss.automatic_sparse_pca(X).scores, library.tolerance)


def test_the_clusterer_labels_and_predicts():
    model = estimators.SparseScoreClustering(3)
    np.testing.assert_array_equal(model.fit_predict(X), hdlss.cluster(X, 3).labels)
    np.testing.assert_array_equal(model.predict(X), model.labels_)
    assert not model.set_params(n_clusters=1).fit(X).predict(X).any()


def test_a_failed_refit_leaves_the_estimator_as_it_was():
    model = estimators.NoiseReducedPCA().fit(X)
    with pytest.raises(ValueError, match="no variance"):
        model.fit(np.ones((9, 9)))
    assert_close(model.transform(X), model.scores_)


@pytest.mark.parametrize("rule", ["distance", "geometric"])
def test_the_classifier_is_its_formula_and_needs_no_refits(library, rule):
    labels, data = np.arange(30) % 3 + 5, X * (1 + np.arange(30) % 3 / 9)[:, None]

    def literal(training, labels, sample):
        parts = [(training[labels == k], np.trace(np.cov(training[labels == k].T))) for k in (5, 6, 7)]
        found = [(np.sum((sample - rows.mean(axis=0)) ** 2), trace, len(rows)) for rows, trace in parts]
        return np.array([d - t / n if rule == "distance" else d / t + np.log(t) - 1 / n for d, t, n in found])

    model, new = estimators.DistanceClassifier(rule).fit(library(data), labels), spiked(4, seed=1)
    assert_close(
        model.decision_function(library(new)), [-literal(data, labels, x) for x in new], library.tolerance
    )
    assert type(model.predict(library(new))) is type(library(new))
    left_out = [5 + literal(np.delete(data, i, 0), np.delete(labels, i), data[i]).argmin() for i in range(30)]
    assert_close(model.leave_one_out_predictions_, left_out, 0)


@pytest.mark.parametrize(
    ("name", "scale", "errors"),
    [("colon", abs, [21, 22]), ("colon", np.log, [19, 19]), ("all_leukemia", abs, [0, 0])],
)
def test_the_classifier_s_leave_one_out_errors(real_data, name, scale, errors):
    data, labels = real_data(name)
    models = [
        estimators.DistanceClassifier(rule).fit(scale(data), labels) for rule in ("distance", "geometric")
    ]
    assert [model.leave_one_out_errors_ for model in models] == errors


def test_the_classifier_fills_gaps_with_the_overall_mean():
    gappy, labels = np.where(np.eye(30, 200), np.nan, X), np.arange(30) % 2
    filled = np.where(np.isnan(gappy), np.nanmean(gappy, axis=0), X)
    found = estimators.DistanceClassifier(missing="mean").fit(gappy, labels).decision_function(gappy)
    assert_close(found, estimators.DistanceClassifier().fit(filled, labels).decision_function(filled))


@pytest.mark.parametrize("kind", [estimators.DistanceClassifier, estimators.DiscriminantClassifier])
def test_scikit_learn_permutes_a_series_as_it_permutes_an_array(kind):
    labels = pd.Series(np.arange(24) % 2)
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(24, 50))).add(labels, axis=0)
    named, plain = (
        permutation_test_score(kind(), frame, y, n_permutations=3, cv=3) for y in (labels, labels.values)
    )
    np.testing.assert_array_equal(named[1], plain[1])
    assert named[1].max() < named[0]
