"""Columns by their names, formulas, and AnnData's sheets and layers.

The pinned values are those of limma 3.54.1, from `lmFit`, `eBayes` and `topTable`.
"""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hdlss
from hdlss.estimators import DiscriminantClassifier, NoiseReducedPCA
from support import assert_close, assert_same, needs, spiked

pytest.importorskip("formulaic")

ROWS = np.arange(24)
X = spiked(24, 120)
PLAIN = {"weights": None, "n_resamples": 0}
SHEET = pd.DataFrame(
    {
        "dose": np.array(["a", "b", "c"])[ROWS % 3],
        "sex": np.where(ROWS < 10, "f", "m"),
        "donor": [f"d{row // 4}" for row in ROWS],
        "drug": np.array(["no", "yes"])[ROWS % 2],
        "site": np.array(["arm", "leg"])[ROWS // 2 % 2],
        "time": np.array([0, 1, 2, 4, 8, 24.0])[ROWS // 2 % 6],
        "age": np.random.default_rng(0).uniform(20, 70, 24),
    },
    index=[f"s{row}" for row in ROWS],
)
FRAME = pd.DataFrame(X, SHEET.index, [f"g{column}" for column in range(120)])


@pytest.fixture
def annotated():
    anndata = pytest.importorskip("anndata")
    return anndata.AnnData(obs=SHEET.copy(), var=pd.DataFrame(index=FRAME.columns), layers={"logs": X})


@pytest.mark.parametrize(
    ("effect", "covariates", "pvalues", "t", "own_pvalues"),
    [
        (
            "dose:sex",
            "dose + sex",
            [0.101172951302, 0.619476938383],
            [-0.024312299091, 1.970994228215],
            [0.9808384111731, 0.0623644099247],
        ),
        ("drug:site", "donor + drug + site", [0.586862217150, 0.372336770896], [-0.553688778578], []),
        ("drug:time", "drug + time", [0.803363741568, 0.888449209438], [0.251964790083], []),
        (
            "drug:bs(time, df=3)",
            "drug + bs(time, df=3)",
            [0.393468481776, 0.989526959233],
            [-1.540583767921, 1.771740609468, -0.478368442908],
            [0.1404047059250, 0.0929635472521, 0.6380109661827],
        ),
    ],
    ids=["factorial", "paired 2 x 2", "slopes", "time course"],
)
def test_an_interaction_equals_limma(effect, covariates, pvalues, t, own_pvalues):
    data = hdlss.datasets.load_leukemia().X[:24, :1000].astype(float)
    found = hdlss.feature_tests(data, effect, covariates=covariates, sheet=SHEET, moderate="flat", **PLAIN)
    table = found.feature_table()
    assert_allclose(table["pvalue"][:2], pvalues, rtol=1e-9)
    assert_allclose(table.filter(regex=r"^t(\[|$)").iloc[0], t, rtol=1e-9)
    assert_allclose(table.filter(like="pvalue[").iloc[0].astype(float), own_pvalues, rtol=1e-9)


BY_NAME = {
    "effect": lambda data, get, **more: hdlss.manova(data, get("dose"), rng=0, **more),
    "covariates": lambda data, get, **more: hdlss.pca(data, covariates=get(["sex", "age"]), **more).scores,
    "weights": lambda data, get, **more: hdlss.pca(data, weights=get("age"), **more).scores,
    "subjects": lambda data, get, **more: hdlss.feature_tests(
        data, get("drug"), subjects=get("donor"), **more
    ),
    "strata": lambda data, get, **more: hdlss.lfd_test(data, get("drug"), strata=get("donor"), rng=0, **more),
    "pairs": lambda data, get, **more: hdlss.pairwise_manova(data, get("dose"), rng=0, **more).pvalue,
    "sets": lambda data, get, **more: (
        hdlss.set_tests(data, get("drug"), {"a": range(30)}, rng=0, **more).pvalue
    ),
    "model": lambda data, get, **more: hdlss.covariance(data, subjects=get("donor"), **more).log_density(
        X + 1
    ),
}


@pytest.mark.parametrize("use", BY_NAME)
def test_a_name_stands_for_its_column(use, annotated):
    def same(name):
        return name

    call = BY_NAME[use]
    expected = call(FRAME, SHEET.get)
    for found in (
        call(FRAME, same, sheet=SHEET.iloc[::-1]),
        call(FRAME, same, sheet=SHEET.iloc[::-1].reset_index()),
        call(annotated, same, layer="logs"),
    ):
        assert_close(getattr(found, "pvalue", found), getattr(expected, "pvalue", expected))


def test_a_formula_gives_the_columns_that_one_would_make_by_hand(library):
    by_hand = {"sex": SHEET.sex, "log": np.log(SHEET.age), "both": np.log(SHEET.age) * (SHEET.sex == "m")}
    found = hdlss.pca(library(X), covariates="sex * log(age)", sheet=SHEET)
    assert_close(found.scores, hdlss.pca(X, covariates=by_hand).scores, library.tolerance)


@pytest.mark.parametrize(
    "formula", ["sex + age", "sex * age", "dose + bs(age, df=4)", "poly(age, 2) + C(time)"]
)
def test_a_saved_fit_codes_new_samples_as_it_did_its_own(formula, tmp_path):
    fit = hdlss.pca(FRAME, covariates=formula, sheet=SHEET)
    fit.save(tmp_path / "fit.npz")
    few = [5, 2]  # They lack some labels, and have other quantiles.
    for kept in (hdlss.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit))):
        assert_close(kept.transform(FRAME.iloc[few], sheet=SHEET), fit.scores[few])
        assert_close(kept.transform(X[few], covariates=SHEET.iloc[few]), fit.scores[few])


def test_a_module_keeps_the_formula_and_reads_the_columns_that_it_names():
    torch = needs("torch")
    fit = hdlss.pca(X, covariates="log(age) * time", sheet=SHEET)
    module = hdlss.nn.Projection(120, 2)
    module.load_state_dict(hdlss.nn.Projection.from_fit(fit).state_dict())
    for covariates in (SHEET, torch.tensor(SHEET[["age", "time"]].to_numpy())):
        assert_close(module(torch.tensor(X), covariates), fit.scores, 1e-5)


def test_a_label_that_the_formula_has_not_seen_is_refused():
    fit = hdlss.pca(X, covariates="sex * age", sheet=SHEET)
    with pytest.raises(ValueError, match="not seen"):
        fit.transform(X, sheet=SHEET.assign(sex="x"))


def test_a_fit_remembers_its_layer(annotated, tmp_path):
    annotated.X = -X
    fit = hdlss.pca(annotated, layer="logs", covariates="sex * age")
    fit.save(tmp_path / "fit.npz")
    assert fit.feature_names == tuple(FRAME.columns)
    assert_close(hdlss.load(tmp_path / "fit.npz").transform(annotated[:3]), fit.scores[:3])
    assert not np.allclose(fit.transform(annotated[:3], layer="X"), fit.scores[:3])


def test_a_layer_that_is_not_there(annotated):
    with pytest.raises(ValueError, match="logs"):
        hdlss.pca(annotated)
    with pytest.raises(ValueError, match="logs"):
        hdlss.pca(annotated, layer="log")
    with pytest.raises((TypeError, ValueError), match="AnnData"):
        hdlss.pca(X, layer="logs")


def test_counts_keep_the_names_and_the_sheet_of_an_anndata(annotated):
    counts = np.random.default_rng(0).poisson(100 * np.exp(X / 10))
    annotated.layers["sum"] = counts
    found = hdlss.feature_tests(hdlss.from_counts(annotated, "drug", layer="sum"), "drug", **PLAIN)
    frame = pd.DataFrame(counts, FRAME.index, FRAME.columns)
    assert_same(found, hdlss.feature_tests(hdlss.from_counts(frame, SHEET.drug), SHEET.drug, **PLAIN))


def test_estimators_take_names(annotated):
    annotated.X = X
    model = DiscriminantClassifier().fit(annotated, "drug")
    expected = DiscriminantClassifier().fit(X, SHEET.drug.to_numpy())
    assert model.score(annotated, "drug") == expected.score(X, SHEET.drug.to_numpy())
    reduced = NoiseReducedPCA().fit(annotated, covariates="sex * age")
    assert_close(reduced.transform(annotated), reduced.scores_)


def test_neither_a_column_s_name_nor_its_content_is_evaluated(tmp_path):
    program = f"open({str(tmp_path / 'ran')!r}, 'w')"
    sheet = pd.DataFrame(
        {program: SHEET.drug, "a + b": np.where(ROWS < 12, program, "1 / 0"), "age": SHEET.age}
    )
    assert hdlss.feature_tests(X, program, covariates="a + b", sheet=sheet, **PLAIN).effect.shape == (1, 120)
    assert hdlss.pca(X, covariates="`a + b` * age", sheet=sheet).design.rank == 3
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("program", ["open({!r}, 'w')", "np.save({!r}, age)", "I(age.to_csv({!r}))"])
def test_a_formula_cannot_run_a_program_even_from_a_saved_fit(program, tmp_path):
    text = "age + " + program.format(str(tmp_path / "ran"))
    with pytest.raises(ValueError, match="cannot hold"):
        hdlss.pca(X, covariates=text, sheet=SHEET)
    fit = hdlss.pca(X, covariates="log(age)", sheet=SHEET)
    design = dataclasses.replace(fit.design, formula=fit.design.formula._replace(text=text))
    with pytest.raises(ValueError, match="cannot hold"):
        dataclasses.replace(fit, design=design).transform(X, sheet=SHEET)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("effect", "sheet", "message"),
    [
        ("drugs", SHEET, "'drugs', which the sheet lacks. It has 'dose'"),
        ("drug:sexes", SHEET, "'sexes', which the sheet lacks"),
        ("drug +", SHEET, "no column of the sheet, and no formula"),
        ("age ~ drug", SHEET, "right-hand side"),
        ("log(time)", SHEET, "finite"),
        ("drug:age", SHEET.assign(age=SHEET.age.where(ROWS > 0)), "age"),
        ("drug", None, "no sheet"),
    ],
)
def test_a_text_that_cannot_be_read(effect, sheet, message):
    with pytest.raises(ValueError, match=message):
        hdlss.manova(X, effect, sheet=sheet)
