"""Genotype files of every format, and the steps to ancestry.

The pinned values are those of PLINK 2.00a3.5 and bigsnpr 1.12.
"""

import itertools
import pickle

import bed_reader
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import hdlss
from genotype_files import write_bed, write_pgen, write_vcf
from hdlss import genotypes
from hdlss import warnings as said
from hdlss._sources.genotypes import plink_text
from hdlss._sources.genotypes.relatedness import count_alleles
from hdlss.datasets import write_genotypes
from hdlss.genotypes._linkage import linked_pairs
from hdlss.genotypes._opening import opened_panel
from hdlss_backends import to_host
from support import assert_close, assert_same, needs

OPTIONS = {"standardize": "binomial", "missing": "mean"}
QUIET = pytest.mark.filterwarnings("ignore::hdlss.HdlssWarning")


@pytest.fixture
def path(tmp_path):
    return write_genotypes(tmp_path / "small", 42, 600, rng=0).path


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    return write_genotypes(tmp_path_factory.mktemp("panel") / "panel", 600, 20_000, rng=0)


def counts_of(path):
    return bed_reader.open_bed(path).read(dtype=float)


def rewrite(path, ending, change):
    file = path.with_suffix(ending)
    rows = change([line.split() for line in file.read_text().splitlines()])
    file.write_text("".join(" ".join(row) + "\n" for row in rows))


@QUIET
@pytest.mark.parametrize(
    "options",
    [
        OPTIONS,
        {**OPTIONS, "solver": "krylov"},
        {**OPTIONS, "weights": 1.0 * (np.arange(150) % 7 > 0)},
        {**OPTIONS, "weights": 1.0 + np.arange(150) % 2, "covariates": np.arange(150) % 4},
        {"standardize": True, "missing": "pairwise"},
        {"missing": "mean"},
    ],
)
def test_packed_genotypes_give_the_results_of_an_array(library, tmp_path, options):
    path = write_genotypes(tmp_path / "a", 150, 800, rng=0).path
    found = hdlss.pca(hdlss.open_plink(path), 1, like=library(np.zeros(1)), **options)
    assert_same(found, hdlss.pca(counts_of(path)[:, :760], 1, **options), 3e-4)


@QUIET
def test_a_choice_stays_a_source(path):
    panel, counts = hdlss.open_plink(path), counts_of(path)
    rows, mask = [40, 3, 17, *range(20, 35)], np.arange(600) % 3 > 0
    part = panel.select(rows).select(markers=mask).select(markers=np.array(panel.feature_names)[mask][::-1])
    expected = counts[rows][:, mask][:, ::-1]
    assert (part.people[0], part.feature_names[0], part.places.chromosomes[0]) == (
        ("family40", "small40"),
        "rs599",
        "X",
    )
    assert_array_equal(pickle.loads(pickle.dumps(part))[:], np.nan_to_num(expected, nan=-127))
    assert_same(hdlss.pca(part, 1, **OPTIONS), hdlss.pca(expected[:, 20:], 1, **OPTIONS), 1e-4)
    assert panel[:5, ...].shape == panel[[1, 2, 3, 4, 5]].shape == (5, 600) == panel[..., :][:5].shape
    for chosen, message in (
        (["nobody"], "nobody"),
        ([1, 1], "twice"),
        ([], "no samples"),
        ([True], "length 42"),
    ):
        with pytest.raises((ValueError, IndexError), match=message):
            panel.select(chosen)


@pytest.mark.filterwarnings("ignore::hdlss.warnings.MarkerWarning", "ignore::hdlss.warnings.RelativesWarning")
def test_three_formats_give_the_same_scores_on_a_saved_panel(path):
    needs("cyvcf2")
    panel = hdlss.open_plink(path, ids="position")
    hdlss.pca(panel, 1, **OPTIONS).save(path.with_name("fit"))
    fit, pgen = hdlss.load(path.with_name("fit")), write_pgen(path.with_name("b.pgen"), panel)
    halves = [
        write_vcf(path.with_name(f"{i}.vcf"), panel.select(markers=np.arange(600) % 2 == i)) for i in (0, 1)
    ]
    for study in (panel, hdlss.open_plink(pgen, ids="position"), hdlss.open_vcf(halves, ids="position")):
        assert_array_equal(np.sort(study[:], axis=1), np.sort(panel[:], axis=1))
        assert_close(
            pickle.loads(pickle.dumps(fit)).transform(pickle.loads(pickle.dumps(study))),
            fit.transform(panel),
            1e-5,
        )


@QUIET
def test_dosages_are_not_gaps(path):
    dosages = np.random.default_rng(0).beta(0.5, 0.5, (42, 600)) * 2
    source = hdlss.open_plink(
        write_pgen(path.with_name("b.pgen"), hdlss.open_plink(path), dosages), ids="position"
    )
    assert_close(
        hdlss.pca(source.select(range(30))).eigenvalues, hdlss.pca(dosages[:30, :570]).eigenvalues, 1e-4
    )


def test_irregular_sites_and_calls_are_counted(path):
    needs("cyvcf2")
    extra = [
        ["chrX", str(10**6 + place), ".", "G", alternative, ".", state, ".", "GT", *calls]
        for place, (alternative, state, calls) in enumerate(
            [
                ("A,T", ".", ["1/2"] * 4),
                ("A", "low", ["0/1"] * 4),
                ("A", ".", ["1", "0", "0/.", "0/1"]),
                ("C", ".", ["1", "0", ".", "1"]),
            ]
        )
    ]
    with pytest.warns(said.MarkerWarning, match="1 multiallelic"):
        study = hdlss.open_vcf(
            write_vcf(path.with_name("a.vcf"), hdlss.open_plink(path).select(range(4)), extra), ids="position"
        )
    assert sorted(study.irregular.values()) == [1, 1, 1, 5]
    assert study[:, -2:].T.tolist() == [[2, 0, -127, 1], [2, 0, -127, 2]]


@pytest.mark.parametrize(
    ("ending", "change"),
    [
        (".fam", lambda rows: [["FID", "IID", "PAT", "MAT", "SEX", "PHENO"], *rows]),
        (
            ".fam",
            lambda rows: [[f"V{i}" for i in range(6)], *([f'"{field}"' for field in row] for row in rows)],
        ),
        (".fam", lambda rows: [list("012345"), *([*row, "1.5", "NA"] for row in rows), []]),
        (".bim", lambda rows: [["CHR", "SNP", "CM", "BP", "A1", "A2"], *([*row, "0.3"] for row in rows)]),
        (".bim", lambda rows: [[*row[:2], *row[3:]] for row in rows]),
    ],
)
def test_text_files_that_are_read_whole(path, ending, change, monkeypatch):
    before = hdlss.open_plink(path)
    monkeypatch.setattr(plink_text, "_CHARACTERS_AT_ONCE", 150)
    rewrite(path, ending, change)
    after = hdlss.open_plink(path)
    assert (after.people, after.places, after.alleles) == (before.people, before.places, before.alleles)


@pytest.mark.parametrize(
    ("ending", "change", "message"),
    [
        (".fam", lambda rows: rows[1:], "lost a line"),
        (".fam", lambda rows: [*rows, rows[-1]], "gained a line"),
        (".fam", lambda rows: [[str(i), *row] for i, row in enumerate(rows)], "extra field"),
        (".fam", lambda rows: [["f", "two", "words", *rows[0][2:]], *rows[1:]], "extra field"),
        (".fam", lambda rows: [[",".join(row)] for row in rows], "commas"),
        (".bim", lambda rows: [[str(i), *row] for i, row in enumerate(rows)], "extra field"),
        (".bim", lambda rows: [[*row[:4], "0.25", *row[4:]] for row in rows], "extra field"),
        (".bim", lambda rows: [*rows[:-1], ["1", "rs", "2", "0", "500", "A", "G"]], "out of place"),
        (".bim", lambda rows: [*rows[:-1], ["1", "rs", "0", "1.23E+08", "A", "G"]], "rounded"),
        (".bim", lambda rows: [*rows[:-1], ["1", "rs", "0", "20.000", "A", "G"]], "thousands"),
        (".bim", lambda rows: [*rows[:-1], ["1", "rs", "0", "5", "TRUE", "G"]], "allele"),
        (".bim", lambda rows: [*([*row[:2], *row[3:]] for row in rows[:-1]), rows[-1]], "before it 5"),
    ],
)
def test_text_files_that_are_out_of_step(path, ending, change, message, monkeypatch):
    monkeypatch.setattr(plink_text, "_CHARACTERS_AT_ONCE", 150)
    rewrite(path, ending, change)
    with pytest.raises(ValueError, match=f"{ending}.*{message}"):
        hdlss.open_plink(path)


def test_a_copy_that_stopped_and_a_changed_folder(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    panel = hdlss.open_plink(path.name)
    monkeypatch.chdir(path.parent.parent)
    assert_array_equal(panel[:], np.nan_to_num(counts_of(path), nan=-127))
    path.write_bytes(path.read_bytes()[:-900] + bytes(900))
    with pytest.raises(ValueError, match="zero bytes"):
        hdlss.open_plink(path)
    assert hdlss.open_plink(path, assume="true_zeros").shape == (42, 600)


def test_a_split_site_is_matched_by_its_alleles(path):
    whole = genotypes.filter_markers(hdlss.open_plink(path, ids="position")).select(range(39), range(1, 500))
    fit = hdlss.pca(whole, 1, **OPTIONS)
    rewrite(path, ".bim", lambda rows: [[*rows[1][:4], "T", "G"], *rows[1:]])
    study = hdlss.open_plink(path, ids="position").select(range(39))
    assert study.feature_names[:2] == ("1:40000:G:T", "1:40000:A:G")
    assert_close(fit.transform(study), fit.transform(whole), 1e-5)


@pytest.mark.parametrize("code", ["X", "chrY", "23", "26", "chrM"])
def test_sex_chromosomes_under_any_code(path, code):
    rewrite(path, ".bim", lambda rows: [[row[0].replace("X", code), *row[1:]] for row in rows])
    panel = hdlss.open_plink(path).select(range(39))
    with pytest.warns(said.MarkerWarning, match="30 markers"):
        assert code not in hdlss.pca(panel, 1, **OPTIONS).places.chromosomes
    assert code not in hdlss.pca(genotypes.filter_markers(panel), 1, **OPTIONS).places.chromosomes
    cattle = hdlss.pca(genotypes.filter_markers(panel, autosomes=29), 1, **OPTIONS)
    assert (code in cattle.places.chromosomes) == code.isdigit()


@QUIET
def test_the_steps_are_the_literal_ones_on_every_backend(library, path):
    like, panel, counts = (
        library(np.zeros(1)),
        hdlss.open_plink(path).select(markers=range(570)),
        counts_of(path)[:, :570],
    )
    frequency, rate = np.nanmean(counts, axis=0) / 2, np.mean(~np.isnan(counts), axis=0)
    expected = np.array(panel.feature_names)[(np.minimum(frequency, 1 - frequency) >= 0.2) & (rate == 1)]
    assert genotypes.filter_markers(panel, 0.2, 0.99, like=like).feature_names == tuple(expected)

    found = to_host(genotypes.kinship(panel, like=like).matrix)
    for a, b in itertools.combinations(range(0, 42, 3), 2):
        first, second = counts[[a, b]][:, ~np.isnan(counts[[a, b]]).any(axis=0)]
        fewer = min(np.sum(first == 1), np.sum(second == 1))
        assert (
            found[a, b]
            == found[b, a]
            == pytest.approx(0.5 - np.sum((first - second) ** 2) / (4 * fewer), abs=1e-6)
        )

    places = np.array(panel.places.positions)
    near = np.equal.outer(*[np.array(panel.places.chromosomes)] * 2) & (
        np.abs(places[:, None] - places) <= 100_000
    )
    with np.errstate(invalid="ignore"):
        linked = near & (pd.DataFrame(counts).corr().to_numpy() ** 2 > 0.2) & ~np.eye(570, dtype=bool)
    minor = np.minimum(np.nansum(counts, axis=0), np.nansum(2 - counts, axis=0))
    kept = minor > 0
    for marker in np.argsort(-minor, kind="stable"):
        kept &= ~(linked[marker] & kept[marker])
    assert genotypes.clump(panel, 100_000, like=like).feature_names == tuple(
        np.array(panel.feature_names)[kept]
    )
    assert_same(
        genotypes.ancestry(panel, 1, cutoff=0.2, like=like), genotypes.ancestry(panel, 1, cutoff=0.2), 1e-3
    )


def test_the_filters_equal_plink(hapmap):
    sizes = [
        genotypes.filter_markers(hapmap, *limits).shape[1]
        for limits in ((0.05, 0), (0, 0.995), (0.05, 0.995))
    ]
    assert sizes == [13_691, 12_669, 12_339]
    assert genotypes.filter_people(hapmap, 0.99).shape[0] == 956


def test_kinship_equals_plink(hapmap):
    found = genotypes.kinship(hapmap)
    assert_allclose(found.matrix[[0, 2], [1, 21]], [-0.0031506, 0.280516], atol=1e-6)
    assert (len(found.table()), np.sum(found.table()["kinship"] > 0.177)) == (107, 47)
    dropped = np.flatnonzero(~found.unrelated)
    assert (len(dropped), dropped[:4].tolist(), dropped.sum()) == (70, [21, 28, 41, 44], 41_376)
    fit = hdlss.pca(hapmap.select(found.unrelated), 4, **OPTIONS)
    assert_allclose(fit.eigenvalues * 886 / 14_079, [24.636, 22.7705, 6.73768, 4.71102], rtol=1e-5)


@pytest.mark.parametrize("gaps", [0, 0.05, 0.4])
@pytest.mark.parametrize("max_r2", [0.2, 0.6])
def test_markers_are_linked_among_the_people_who_have_both_calls(library, tmp_path, gaps, max_r2):
    rng = np.random.default_rng(0)
    alleles = rng.random((130, 700, 2)) < rng.uniform(0.03, 0.5, (700, 1))
    for marker in range(1, 700):
        alleles[:, marker] = np.where(rng.random((130, 2)) < 0.8, alleles[:, marker - 1], alleles[:, marker])
    counts = np.where(rng.random((130, 700)) < gaps, np.nan, alleles.sum(axis=2))
    panel = write_bed(tmp_path / "linked", counts, ["1"] * 700, 1 + np.arange(700)).select(range(1, 130))
    with opened_panel(panel, library(np.zeros(1)), False) as storage:
        found = linked_pairs(panel, storage, count_alleles(storage), 300, max_r2)  # beyond one tile
    squares = np.triu(np.tril(pd.DataFrame(counts[1:]).corr().to_numpy() ** 2, 300), 1)
    assert sorted(zip(*found.tolist(), strict=True)) == list(zip(*np.nonzero(squares > max_r2), strict=True))
    assert found.shape[1] > 100


def test_clumping_is_near_bigsnpr_s(hapmap):
    """That drops 50. It fills the gaps with means, which lowers a correlation a little."""
    assert genotypes.clump(hapmap).shape == hapmap.shape
    dropped = np.flatnonzero(~np.isin(hapmap.feature_names, genotypes.clump(hapmap, 5e6, 0.05).feature_names))
    assert len(dropped) == pytest.approx(50, abs=2)
    assert {34, 460, 647, 1410} <= set(dropped)


def test_families_are_named_and_plink_s_files_written(hapmap, tmp_path):
    with pytest.warns(said.RelativesWarning, match="9 .*ancestry"):
        hdlss.pca(hapmap, 10, **OPTIONS).to_plink(tmp_path / "study")
    header, first, *_ = (line.split("\t") for line in (tmp_path / "study.eigenvec").read_text().splitlines())
    assert (header[:3], tuple(first[:2])) == (["#FID", "IID", "PC1"], hapmap.people[0])
    assert_allclose(np.abs(np.array(first[2:4], float)), [0.0358834, 0.0147217], rtol=1e-4)
    assert_allclose(np.loadtxt(tmp_path / "study.eigenval")[:2], [26.1606, 23.3938], rtol=1e-5)


def test_ancestry_finds_the_close_pair_and_keeps_the_scale(simulated, tmp_path):
    panel, populations = hdlss.open_plink(simulated.path), simulated.populations
    with pytest.warns(said.MarkerWarning), pytest.warns(said.RegionWarning, match="'3:.*ancestry"):
        hdlss.pca(panel, 2, **OPTIONS)
    genotypes.ancestry(panel, 2).save(tmp_path / "fit")
    fit, pair = hdlss.load(tmp_path / "fit"), populations < 2
    assert np.sum(~fit.unrelated) == 30
    assert "30 people set aside" in repr(fit)
    (region,) = fit.regions
    assert region[0] == simulated.inversion[0]
    assert region[1] < 10**6 < simulated.inversion[2] - 10**6 < region[2]
    design = np.c_[np.ones(pair.sum()), fit.scores[pair]]
    assert np.linalg.lstsq(design, populations[pair])[1][0] < 0.15 * pair.sum() / 4

    def distance(scores, rows):
        return scores[rows & (populations == 0), 1].mean() - scores[rows & (populations == 1), 1].mean()

    study = hdlss.open_plink(write_genotypes(tmp_path / "study", 600, 20_000, rng=1).path)
    for scores, rows in ((fit.transform(study), pair), (fit.scores, ~fit.unrelated)):
        assert distance(scores, rows) / distance(fit.scores, fit.unrelated) == pytest.approx(1, abs=0.1)
    assert_close(fit.transform(panel)[fit.unrelated], fit.scores[fit.unrelated], 0.03)
    refit = hdlss.bias_adjusted_pca(panel.select(fit.unrelated, fit.feature_names), 2, **OPTIONS)
    assert_close(fit.components, refit.components, 1e-3)
    assert len(hdlss.plot.loadings(fit, ax=Figure().subplots()).get_xticks()) == 10


@QUIET
def test_effects_name_their_allele(path):
    table = hdlss.feature_tests(
        hdlss.open_plink(path), np.arange(42) % 2, missing="mean", n_resamples=0
    ).feature_table()
    assert set(table["counted_allele"]) == {"A"}


def test_a_kinship_matrix_that_cannot_fit_is_refused_at_once(tmp_path):
    bed_reader.to_bed(tmp_path / "a.bed", np.ones((300_000, 2), np.int8))
    with pytest.raises(hdlss.TooLargeError, match="fewer people"):
        genotypes.kinship(hdlss.open_plink(tmp_path / "a.bed"))
