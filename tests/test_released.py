"""Programs written against the release keep working, and what they saved keeps opening."""

import dataclasses
import inspect
import itertools
import json
import pickle
import pkgutil
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

import hdlss
from released import record, record_everything, record_models
from support import arrays_of, assert_close, assert_same, needs

FOLDERS = {version: Path(__file__).parent / "released" / f"format_{version}" for version in (1, 2, 3, 4)}
SIGNATURES = {v: json.loads((folder / "signatures.json").read_text()) for v, folder in FOLDERS.items()}
SAVED = {v: pickle.loads((folder / "objects.pickle").read_bytes()) for v, folder in FOLDERS.items()}
X, NEW, *_ = SAVED[1]
OBJECTS, ANSWERS = ({version: saved[part] for version, saved in SAVED.items()} for part in (2, 3))
STUDIES, ADJUSTED = pickle.loads((FOLDERS[2] / "studies.pickle").read_bytes())
UPGRADING = (Path(__file__).parents[1] / "docs" / "upgrading.md").read_text()
CHANGED_DEFAULTS = {
    *((name, "kind") for name in ("manova", "pairwise_manova", "set_tests")),
    *(
        (name, "method")
        for name in ("contribution_ratio_interval", "eigenvalue_interval", "count_spikes", "lfd_power")
    ),
    ("lfd_power", "rng"),
    ("genotypes.ancestry", "autosomes"),
    ("genotypes.filter_markers", "autosomes"),
    ("from_samples", "lora"),
}
every_version = pytest.mark.parametrize("version", FOLDERS)


def each(by_version, ending=""):
    pairs = [(version, name) for version in FOLDERS for name in by_version[version] if name.endswith(ending)]
    return pytest.mark.parametrize(("version", "name"), pairs)


def answer(value):
    return (value.predict if hasattr(value, "predict") else value.transform)(NEW)


@each(SIGNATURES)
def test_a_released_signature_holds(version, name):
    if name.startswith("hdlss.nn"):
        needs("torch")
    if name in ("hdlss.Prepared", "hdlss.Prepared.matrix"):
        pytest.skip("took or gave a private class, and was never in the reference")
    now, recorded = inspect.signature(pkgutil.resolve_name(name)).parameters, SIGNATURES[version][name]
    released = [entry for entry in recorded if entry[1] != "VAR_KEYWORD"]
    for place, (parameter, kind, default) in enumerate(released):
        if (name.removeprefix("hdlss."), parameter) in CHANGED_DEFAULTS:
            assert f"`{name.removeprefix('hdlss.')}`" in UPGRADING
        else:
            assert default in (None, repr(now[parameter].default)), parameter
        assert now[parameter].kind.name in (kind, "POSITIONAL_OR_KEYWORD"), parameter
        assert kind == "KEYWORD_ONLY" or list(now)[place] == parameter
    for added in now.keys() - {entry[0] for entry in released}:
        assert now[added].default is not now[added].empty or now[added].kind.name == "VAR_KEYWORD", added
    if len(released) < len(recorded):
        assert "options" in now or {"feature_names", "like", "progress"} <= now.keys()


@each(OBJECTS)
def test_a_released_pickle_opens_whole(version, name):
    value, answers = OBJECTS[version][name], ANSWERS[version]
    assert repr(value)
    if name in answers:
        assert_close(answer(value), answers[name])
    for table in ("table", "sample_table", "feature_table"):
        assert not hasattr(value, table) or len(getattr(value, table)())
    if dataclasses.is_dataclass(value) and not hasattr(value, "fit"):
        assert arrays_of(dataclasses.replace(value)).keys() == arrays_of(value).keys()
    else:
        assert_close(answer(clone(value).fit(X, record.GROUPS)), answers[name])


def reopened(path, scratch):
    hdlss.load(path).save(scratch / "again")
    return hdlss.load(path), hdlss.load(scratch / "again")


@every_version
@pytest.mark.parametrize("name", ["pca", "iterative_thresholding_pca", "bias_adjusted_pca"])
def test_a_released_file_opens_whole_and_saves_again(version, name, tmp_path):
    for fit in reopened(FOLDERS[version] / f"{name}.npz", tmp_path):
        assert type(fit) is type(OBJECTS[version][name])
        assert fit.feature_names == OBJECTS[version][name].feature_names
        assert_same(fit, OBJECTS[version][name], 0)
        assert_close(fit.transform(NEW), ANSWERS[version][name])


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.filterwarnings("ignore::hdlss.warnings.MarkerWarning")
def test_a_released_fit_keeps_its_covariates_alleles_and_leaves(name, tmp_path):
    for fit in (STUDIES[name], *reopened(FOLDERS[2] / f"{name}.npz", tmp_path)):
        assert_same(fit, STUDIES[name], 0)
        for field in ("design", "alleles", "sample_names", "feature_names"):
            assert getattr(fit, field) == getattr(STUDIES[name], field)
        if name == "covariates":
            assert_close(fit.transform(NEW, covariates=record.NEW), ADJUSTED)
        elif name == "alleles":
            study = record.write_genotypes(tmp_path / "study.bed", swapped=True)
            assert_close(fit.transform(study, adjust=False), fit.scores, 1e-5)
        else:
            tree = hdlss.from_tree({"head": X[:, 40:], "conv": X[:, :40].reshape(16, 4, 10)})
            assert_close(fit.transform(tree), fit.scores)


# Results that were wrong as released. The manual lists them under "Upgrading".
CORRECTED = {
    "manova": ("statistic", "pvalue", "null_distribution"),
    "pairwise_manova": ("statistic", "pvalue", "adjusted_pvalue"),
    "feature_tests": (
        "effect",
        "statistic",
        "pvalue",
        "qvalue",
        "adjusted_pvalue",
        "null_distribution",
        "weights",
    ),
    "similarity": ("pvalue", "null_distribution"),
    "interval": ("estimate", "low", "high", "eigenvalue", "kappa"),
    "kinship": ("unrelated",),
}


def assert_as_released(now, released, corrected=(), tolerance=1e-8):
    if getattr(now, "method", None) == "permutation":  # A seed draws other permutations since 0.2.0.
        is_ranked = hasattr(now, "oddness_pvalue")
        corrected = ("null_distribution", *["statistic"] * is_ranked)
        corrected += tuple(name for name in arrays_of(now) if name.endswith("pvalue"))
    now = arrays_of(now)
    for field, expected in arrays_of(released).items():
        assert now[field].shape == expected.shape
        if field not in corrected:
            assert_close(now[field], expected, tolerance, field)


@each(OBJECTS, "pca")
def test_a_released_call_gives_the_released_result(version, name):
    assert_as_released(getattr(hdlss, name)(X), OBJECTS[version][name])


@pytest.mark.filterwarnings("ignore::hdlss.HdlssWarning")
def test_the_released_tests_give_the_released_results():
    for name, result in record.inferences(X).items():
        assert_as_released(result, OBJECTS[2][name], CORRECTED.get(name, ()))
    assert_as_released(hdlss.eigenvalue_interval(X, method="noise_reduction"), OBJECTS[2]["interval"])
    as_before = hdlss.manova(X, record.GROUPS, kind="lfd", covariates=record.TRAINING, n_resamples=19, rng=0)
    assert_as_released(as_before, OBJECTS[4]["manova"])


@pytest.mark.parametrize(
    ("version", "name"),
    [(1, "projection"), *itertools.product((2, 3, 4), ("projection", "covariates"))],
)
def test_a_released_projection_opens(version, name):
    torch = needs("torch")
    saved = torch.load(FOLDERS[version] / f"{name}.pt", weights_only=False)
    module = hdlss.nn.Projection(60, 2).double()
    module.load_state_dict(saved["state"])
    sheet, expected = (
        (record.NEW, ADJUSTED) if name == "covariates" else (None, ANSWERS[version]["bias_adjusted_pca"])
    )
    for projection in (module, saved["module"]):
        assert_close(projection(torch.from_numpy(np.array(NEW)), sheet), expected)


MODELS, MODELS_ANSWERS, PVALUES, DRIFT = pickle.loads((FOLDERS[4] / "models.pickle").read_bytes())


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore::hdlss.warnings.FewSamplesWarning")
def test_a_released_model_opens_from_its_pickle_and_its_file(name, tmp_path):
    for model in (MODELS[name], *reopened(FOLDERS[4] / f"{name}.npz", tmp_path)):
        assert repr(model)
        assert_close(record_models.answer(name, model, NEW), MODELS_ANSWERS[name])
        if name == "density":
            assert_close(model.pvalue(NEW), PVALUES)


@pytest.mark.parametrize("name", MODELS)
def test_a_released_module_opens_whole_and_from_its_state(name):
    torch = needs("torch")
    saved = torch.load(FOLDERS[4] / f"{name}.pt", weights_only=False)
    module = type(saved["module"])(60, 2).double()
    module.load_state_dict(saved["state"])
    sheet = (record.NEW,) if name == "adjusted_density" else ()
    for opened in (module, saved["module"]):
        assert_close(opened(torch.from_numpy(np.array(NEW)), *sheet), MODELS_ANSWERS[name])


def test_a_released_test_of_distributions_opens_whole():
    assert repr(DRIFT)
    assert_as_released(hdlss.distribution_test(X, record.GROUPS, n_resamples=99, rng=0), DRIFT)


@pytest.fixture(params=[3, 4])
def everything(request, monkeypatch):
    """The sources of the fixture name their files from the folder that holds them."""
    needs("pgenlib")
    monkeypatch.chdir(FOLDERS[request.param])
    return pickle.loads(Path("everything.pickle").read_bytes())


@pytest.mark.filterwarnings("ignore::hdlss.HdlssWarning")
def test_every_released_source_opens_and_gives_its_fit(everything):
    sources, eigenvalues, *_ = everything
    assert len(sources) == 10
    for name, source in sources.items():
        assert repr(source)
        assert_close(hdlss.pca(source).eigenvalues, eigenvalues[name], 1e-5, name)


@pytest.mark.filterwarnings("ignore::hdlss.HdlssWarning")
def test_every_other_released_result_opens_whole(everything, tmp_path):
    sources, _, results, (classifier, probabilities), simulated = everything
    for name, now in record_everything.more_results(X, sources).items():
        released = results[name]
        assert type(released) is type(now)
        assert repr(released)
        assert_as_released(now, released, CORRECTED.get(name, ()), 1e-4)
        for table in ("table", "sample_table", "feature_table"):
            assert not hasattr(released, table) or getattr(released, table)().shape[1]
    for name in ("covariance", "ancestry", "of_counts", "wavelengths"):
        for fit in reopened(Path(f"{name}.npz"), tmp_path):
            assert_same(fit, results[name], 0)
            for field in ("design", "alleles", "places", "people", "normalization", "feature_names"):
                assert getattr(fit, field, None) == getattr(results[name], field, None)
    new = hdlss.from_counts(record_everything.read_counts(3))
    assert_close(classifier.predict_proba(new), probabilities)
    assert_close(simulated.X, hdlss.datasets.make_block_spikes(8, 40, rng=0).X)


def test_the_fixtures_hold_every_released_class(everything):
    sources, _, results, *_ = everything
    values = [*sources.values(), *results.values(), *OBJECTS[4].values(), DRIFT]
    held = {type(value).__name__ for value in values}
    classes = {name for name in SIGNATURES[4] if name.count(".") == 1 or ".estimators." in name}
    classes = {name.rpartition(".")[2] for name in classes}
    assert {name for name in classes if name[0].isupper()} <= held
