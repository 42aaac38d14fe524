"""Ancestry beyond clean human panels: other species, inbred lines, few markers, and new people."""

import itertools
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import hdlss
from genotype_files import draw_populations, write_bed, write_pgen
from hdlss import genotypes
from hdlss import warnings as said
from hdlss._matrix import Needs, opened, read
from hdlss._options import FIT
from hdlss.genotypes._halves import halves_of
from hdlss.genotypes._kinship import screened_kinship

QUIET = pytest.mark.filterwarnings("ignore::hdlss.HdlssWarning")


def standardised(counts, frequencies):
    return (counts - 2 * frequencies) / np.sqrt(2 * frequencies * (1 - frequencies))


@QUIET
@pytest.mark.parametrize("per_contig", [1, 3])
@pytest.mark.parametrize("contig", ["scaffold_{}", "{}"])
def test_short_contigs_keep_their_markers(tmp_path, per_contig, contig):
    counts, populations = draw_populations(0, 48, 1800, 3, 0.5)
    contigs = [contig.format(1 + j // per_contig) for j in range(1800)]
    panel = write_bed(tmp_path / "a", counts, contigs, 1 + 30 * (np.arange(1800) % per_contig))
    fit = genotypes.ancestry(panel, 4, cutoff=0.45, max_r2=1)
    assert not fit.regions
    assert fit.feature_names == genotypes.filter_markers(panel).feature_names
    assert fit.detected.tolist() == [True, True, False, False]
    assert stats.f_oneway(*(fit.scores[populations == k, 0] for k in range(3))).statistic > 500


@QUIET
@pytest.mark.parametrize(
    ("names", "kept"),
    [
        (["2L", "2R", "3L", "X", "mitochondrion_genome"], 3),
        (["chr1", "scaffold_12", "chrZ", "chrW", "chrM"], 2),
        (["I", "IV", "IX", "X", "Mito"], 4),
        (["1", "22", "23", "24", "26"], 2),
    ],
)
def test_the_filter_drops_only_what_is_not_an_autosome(tmp_path, names, kept):
    panel = write_bed(tmp_path / "a", draw_populations(0, 60, 500)[0], list(np.repeat(names, 100)))
    assert set(genotypes.filter_markers(panel).places.chromosomes) == set(names[:kept])
    assert names[-1] in dict(genotypes.ancestry(panel, 1, cutoff=0.4).steps)["Filters"]


@QUIET
def test_the_confirmation_is_the_literal_one(tmp_path):
    n, d = 90, 4000
    counts = draw_populations(1, n, d, 3, 0.03)[0]
    fit = genotypes.ancestry(write_bed(tmp_path / "a", counts), 4, cutoff=0.3)
    assert fit.components.shape == (4, d)

    Z, stretch = standardised(counts, counts.mean(axis=0) / 2), np.arange(d) // (d // 20)
    halves = [Z[:, stretch % 2 == k] @ Z[:, stretch % 2 == k].T for k in range(2)]
    expected = np.zeros(4)
    for (A, B), j in itertools.product(itertools.permutations(halves), range(4)):
        vectors = np.linalg.eigh(A)[1][:, ::-1]
        earlier = np.c_[np.ones(n) / n**0.5, vectors[:, :j]]
        projector = np.eye(n) - earlier @ earlier.T
        C, k = projector @ B @ projector, n - 1 - j
        a = np.trace(C) / k
        expected[j] += (vectors[:, j] @ B @ vectors[:, j] - a) / np.sqrt(
            2 * (np.sum(C**2) / k - a**2) / (k + 2)
        )
    assert_allclose(fit.confirmation, expected / 2, rtol=2e-3, atol=0.01)
    assert fit.detected.tolist() == [True, True, False, False]


@pytest.mark.parametrize("n", [200, 700])
def test_weak_linkage_in_one_population_is_no_component(tmp_path, n):
    rng = np.random.default_rng(n)
    haplotypes = np.repeat(rng.normal(size=(2, n, 500)), 8, axis=2) + rng.normal(size=(2, n, 4000))
    counts = np.sum(haplotypes > 0.5, axis=0)
    panel = write_bed(tmp_path / "a", counts, positions=1 + 25_000 * np.arange(4000))
    with pytest.warns(said.NoSignalWarning, match="No component stands out"):
        fit = genotypes.ancestry(panel, 3, cutoff=0.15)
    assert not fit.detected.any()


@pytest.mark.parametrize("gaps", [0, 0.3])
def test_duplicates_among_inbred_lines_are_found(tmp_path, gaps):
    rng = np.random.default_rng(0)
    counts = 2.0 * (rng.random((40, 2000)) < 0.35)
    counts[7] = np.where(rng.random(2000) < 0.01, 2 - counts[3], counts[3])
    counts[rng.random(counts.shape) < gaps] = np.nan
    with pytest.warns(said.KinshipWarning, match="40 of 40 people have hardly any heterozygotes"):
        family = genotypes.kinship(write_bed(tmp_path / "a", counts))
    assert family.table()[["first", "second", "degree"]].to_numpy().tolist() == [["p3", "p7", "duplicate"]]
    assert family.unrelated.sum() == 39


def test_people_with_many_gaps_are_not_taken_for_inbred(tmp_path):
    counts = draw_populations(0, 40, 6000)[0]
    counts[:3, 400:] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        genotypes.kinship(write_bed(tmp_path / "a", counts), 0.2)


def posterior_dosages(counts, depth, rng):
    frequency, chance = counts.mean(axis=0) / 2, np.array([0.01, 0.5, 0.99])
    reads = rng.poisson(depth, counts.shape)
    seen = rng.binomial(reads, chance[counts.astype(int)])
    posterior = stats.binom.pmf([0, 1, 2], 2, frequency[:, None])
    posterior = posterior * stats.binom.pmf(seen[..., None], reads[..., None], chance)
    return (posterior @ [0, 1, 2] / posterior.sum(axis=-1)).astype(np.float32)


def test_low_coverage_shows_a_duplicate_or_sets_nobody_aside(tmp_path):
    rng = np.random.default_rng(0)
    counts = rng.binomial(2, rng.uniform(0.1, 0.5, 4000), (50, 4000))
    counts[1] = counts[0]
    panel = write_bed(tmp_path / "a", counts)

    def kinship(depth):
        file = write_pgen(tmp_path / f"{depth}.pgen", panel, posterior_dosages(counts, depth, rng))
        return genotypes.kinship(hdlss.open_plink(file, ids="position"))

    assert kinship(4).table()[["first", "second"]].to_numpy().tolist() == [["p0", "p1"]]
    with pytest.warns(said.KinshipWarning, match="nobody is set aside"):
        uncertain = kinship(1)
    assert uncertain.unrelated.all()
    assert np.isnan(uncertain.matrix[0, 1:]).all()


def test_the_cutoff_is_raised_for_few_markers(tmp_path):
    counts = draw_populations(0, 200, 300)[0]
    counts[1] = counts[0]
    panel = write_bed(tmp_path / "a", counts)
    with pytest.warns(said.KinshipWarning, match="by chance"):
        found = genotypes.kinship(panel)
    assert found.unrelated.sum() == genotypes.kinship(panel, found.cutoff).unrelated.sum() == 199


def test_the_advice_for_many_gaps_works(tmp_path):
    counts, populations = draw_populations(0, 60, 4000)
    rng = np.random.default_rng(1)
    counts[:, 300:][rng.random((60, 3700)) < rng.uniform(0, 0.6, (60, 1))] = np.nan
    panel = write_bed(tmp_path / "a", counts)
    with pytest.warns(said.MarkerWarning, match="min_call_rate=0.5 and missing='pairwise'"):
        genotypes.ancestry(panel, 1, cutoff=0.3)
    fit = genotypes.ancestry(panel, 1, min_call_rate=0.5, missing="pairwise", cutoff=0.3)
    assert abs(np.corrcoef(fit.scores[:, 0], populations)[0, 1]) > 0.99


@QUIET
def test_an_error_names_the_step_that_took_the_markers(tmp_path):
    counts = draw_populations(0, 40, 600)[0]
    linked = write_bed(tmp_path / "a", counts, ["1"] * 600, range(1, 601))
    with pytest.raises(ValueError, match=r"'Clumping' leaves \d markers.*Raise max_r2"):
        genotypes.ancestry(linked, cutoff=0.4, max_r2=0.001)
    counts[:10, 4:] = np.nan
    with pytest.raises(ValueError, match=r"'Filters' leaves 4 markers.*min_call_rate"):
        genotypes.ancestry(write_bed(tmp_path / "b", counts), 3)


def test_the_screen_finds_the_pairs_of_the_whole_kinship(tmp_path):
    rng = np.random.default_rng(0)
    counts = draw_populations(0, 60, 60_000)[0]
    # A copy on a share of the markers has half of that share as its kinship, so these straddle the cutoff.
    for person, share in enumerate([1, 0.5, 0.25, 0.19, 0.185, 0.17, 0.1]):
        is_copied = rng.random(60_000) < share
        counts[person, is_copied] = counts[person + 20, is_copied]
    counts[3, rng.random(60_000) < 0.3] = np.nan
    panel = write_bed(tmp_path / "a", counts)
    whole = genotypes.kinship(panel)
    screened = screened_kinship(panel, whole.cutoff, 24_000, None, False)
    assert not np.allclose(screened.matrix, whole.matrix)
    assert 3 < len(whole.table()) < 7
    pd.testing.assert_frame_equal(screened.table(), whole.table())
    assert_array_equal(screened.unrelated, whole.unrelated)


@QUIET
def test_a_fit_for_a_study_clumps_among_the_markers_that_it_has(tmp_path):
    counts = np.repeat(draw_populations(0, 100, 1500)[0], 2, axis=1)
    positions = 1 + 10**6 * (np.arange(3000) // 2) + np.arange(3000) % 2
    panel = write_bed(tmp_path / "a", counts[:80], positions=positions)
    study = write_bed(tmp_path / "b", counts[80:], positions=positions, prefix="n")
    study = study.select(markers=range(1, 3000, 2))
    with pytest.raises(ValueError, match="study="):
        genotypes.ancestry(panel, 1, cutoff=0.2).transform(study)
    fit = genotypes.ancestry(panel, 1, study=study, cutoff=0.2)
    assert fit.feature_names == study.feature_names
    assert "1,500 markers removed" in dict(fit.steps)["Study"]


def test_ambiguous_markers_are_gaps_once_a_strand_is_in_doubt(tmp_path):
    counts = draw_populations(0, 100, 3000)[0]
    alleles = ["AT", "GC", "AG", "CT", "AC"] * 600
    fit = genotypes.ancestry(write_bed(tmp_path / "a", counts[:80], alleles=alleles), 1)
    turned = ["TA", "GC", "TC", "CT", "AC"] * 600
    with pytest.warns(said.StrandWarning, match="600 markers .* 1,200 A/T"):
        found = fit.transform(write_bed(tmp_path / "b", counts[80:], alleles=turned, prefix="n"))
    counts[80:, np.arange(3000) % 5 < 2] = np.nan
    assert_allclose(found, fit.transform(counts[80:]), rtol=1e-4)


def test_a_person_with_no_calls_gets_nan_everywhere(tmp_path):
    counts, populations = draw_populations(0, 80, 3000)
    counts[[5, 70]] = np.nan
    with pytest.warns(said.FailedSampleWarning, match="p5"):
        genotypes.ancestry(write_bed(tmp_path / "a", counts[:60]), 1).save(tmp_path / "fit")
    fit = hdlss.load(tmp_path / "fit")
    assert np.flatnonzero(np.isnan(fit.scores)).tolist() == [5]
    study = write_bed(tmp_path / "b", counts[60:], prefix="n")
    others = np.arange(20) != 10
    with pytest.warns(said.FailedSampleWarning, match="n10"):
        scores = fit.transform(study)
    assert np.isnan(scores[10]).all()
    assert_allclose(scores[others], fit.transform(study.select(others)), rtol=1e-5)
    with pytest.warns(said.FailedSampleWarning, match="n10"):
        table = fit.assign(study, populations[:60])
    assert table.loc["n10"].isna().all()
    assert table["population"][others].tolist() == populations[60:][others].tolist()


def literal_assignment(fit, panel_counts, populations, person):
    m, has = int(fit.detected.sum()), ~np.isnan(person)
    V, frequencies = fit.components[:m, has].astype(float), panel_counts.mean(axis=0) / 2
    z = standardised(person, frequencies)[has]
    s, inverse = np.mean(z**2), np.linalg.inv(V @ V.T)
    score, noise, root = inverse @ V @ z, s * inverse, s**0.5 * np.eye(m)

    # Each person's own product is replaced by what the components leave of it, over their freedom.
    scores = fit.scores.astype(float)
    leverages = 1 / len(scores) + np.diag(scores @ np.linalg.pinv(scores))
    own = (np.sum(standardised(panel_counts, frequencies) ** 2, axis=1) - np.sum(scores**2, axis=1)) / (
        1 - leverages
    )
    as_new = (scores - own[:, None] * np.linalg.pinv(scores).T)[:, :m]
    groups = [as_new[populations == k] for k in np.unique(populations)]
    scatters = [(len(group) - 1) * np.cov(group.T) for group in groups]
    pooled = sum(scatters) / (len(populations) - len(groups))
    densities, distances = [], []
    for group, scatter in zip(groups, scatters, strict=True):
        C = (scatter + m * pooled) / (len(group) - 1 + m) * (1 + 1 / len(group))
        values, vectors = np.linalg.eigh(np.linalg.inv(root) @ C @ np.linalg.inv(root))
        C = root @ vectors @ np.diag(np.maximum(values - 1, 0)) @ vectors.T @ root + noise
        deviation = score - group.mean(axis=0)
        densities.append(stats.multivariate_normal.pdf(deviation, cov=C))
        distances.append(deviation @ np.linalg.solve(C, deviation))
    best = np.argmax(densities)
    return (
        np.unique(populations)[best],
        densities[best] / sum(densities),
        stats.f.sf(distances[best] / m, m, len(groups[best]) - 1 + m),
    )


@QUIET
def test_assign_is_the_literal_formula_on_every_backend(library, tmp_path):
    counts, populations = draw_populations(0, 132, 4000, 3, 0.02)
    rng = np.random.default_rng(1)
    counts[120:][rng.random((12, 4000)) > np.geomspace(0.005, 1, 12)[:, None]] = np.nan
    panel, study = (
        write_bed(tmp_path / "a", counts[:120]),
        write_bed(tmp_path / "b", counts[120:], prefix="n"),
    )
    fit = genotypes.ancestry(panel, 3)
    populations[populations == 0] = (
        np.arange(np.sum(populations == 0)) // 4 + 3
    )  # Small ones show every factor.
    expected = [literal_assignment(fit, counts[:120], populations[:120], person) for person in counts[120:]]
    assert min(row[1] for row in expected) < 0.9

    fit.save(tmp_path / "fit")
    labels = pd.Series(populations[:120], panel.sample_names)[::-1]
    table = hdlss.load(tmp_path / "fit", like=library(np.zeros(1))).assign(study, labels)
    assert tuple(table.index) == study.sample_names
    assert_allclose(table.to_numpy(float), expected, rtol=5e-3)


def test_assign_tells_when_no_population_fits(tmp_path):
    counts, populations = draw_populations(0, 400, 5000, 4)
    is_panel = (np.arange(400) < 200) & (populations < 3)
    fit = genotypes.ancestry(write_bed(tmp_path / "a", counts[is_panel]), 2)
    table = fit.assign(write_bed(tmp_path / "b", counts[200:], prefix="n"), populations[is_panel])
    is_known = populations[200:] < 3
    assert_array_equal(table["population"][is_known], populations[200:][is_known])
    assert np.mean(table["pvalue"][is_known] < 0.05) < 0.1
    assert table["pvalue"][~is_known].max() < 1e-6
    with pytest.raises(ValueError, match="too few"):
        fit.assign(counts[200:], np.arange(150))


@QUIET
@pytest.mark.parametrize("share", [1, 0.2, 0.03])
def test_probabilities_are_calibrated_on_hapmap3(hapmap, share):
    file = Path(os.environ["HDLSS_DATA"], "plink", "hapmap3_populations.txt")
    populations = pd.read_csv(file, sep=r"\s+").set_index("IID").iloc[:, -1]
    rng = np.random.default_rng(0)
    order = rng.permutation(np.flatnonzero(genotypes.kinship(hapmap).unrelated))
    fit = genotypes.ancestry(hapmap.select(order[:600]), 6)
    table = fit.assign(hapmap.select(order[600:], rng.random(hapmap.shape[1]) < share), populations)
    is_right = table["population"] == populations[table.index]
    assert table["probability"].mean() == pytest.approx(is_right.mean(), abs=0.04)
    assert np.mean(table["pvalue"] < 0.01) < 0.03


def test_sample_quality_is_the_literal_one_on_every_backend(library, tmp_path):
    counts = draw_populations(0, 21, 400)[0]
    counts[np.random.default_rng(1).random(counts.shape) < 0.1] = np.nan
    counts[:, :5], counts[20] = 2, np.nan
    panel = write_bed(tmp_path / "a", counts, ["1"] * 300 + ["X"] * 60 + ["Y"] * 40)
    table = genotypes.sample_quality(panel, like=library(np.zeros(1)))
    varying = counts[:20, 5:300]
    frequency = np.nanmean(varying, axis=0) / 2
    observed, is_called = np.sum(varying == 1, axis=1), ~np.isnan(varying)
    assert_allclose(table["call_rate"], np.mean(~np.isnan(counts[:, :360]), axis=1), rtol=1e-6)
    assert_allclose(table["heterozygosity"][:20], observed / is_called.sum(axis=1), rtol=1e-6)
    expected = is_called @ (2 * frequency * (1 - frequency))
    assert_allclose(table["inbreeding"][:20], 1 - observed / expected, atol=1e-5)
    assert np.isnan(table.loc["p20", "inbreeding"])


def test_sample_quality_equals_plink(hapmap):
    """The values are those of PLINK 2.00a3.5."""
    table = genotypes.sample_quality(hapmap)[:3]
    assert_allclose(1 - table["call_rate"], [0.000497194, 0.000710278, 0.00326728], rtol=1e-5)
    assert_allclose(1 - table["heterozygosity"], [7709 / 14072, 7718 / 14069, 7546 / 14033])
    assert_allclose(table["inbreeding"], [0.0261223, 0.0277917, 0.00436885], rtol=1e-5)


@QUIET
def test_halves_that_lose_markers_equal_those_made_afresh(tmp_path):
    counts = draw_populations(0, 30, 800)[0]
    panel, marked = write_bed(tmp_path / "a", counts), np.arange(800) // 100 == 3
    with opened(panel, {"standardize": "binomial", "missing": "mean"}, Needs(FIT, variances=True)) as matrix:
        data = read(matrix, gram=False)
        halves = halves_of(data, panel.places).without(marked)
        Z = standardised(counts, counts.mean(axis=0) / 2)[:, ~marked] / halves.data.unit
        first = Z[:, (np.arange(800) // 40 % 2 == 0)[~marked]]
        assert_allclose(halves.first_gram, first @ first.T, atol=1e-5)
        assert_allclose(halves.data.gram(), Z @ Z.T, atol=1e-5)


@QUIET
@pytest.mark.parametrize("size", [1, 2, 5])
def test_assign_keeps_the_members_of_a_small_population(tmp_path, size):
    def pvalues(seed):
        counts, populations = draw_populations(seed, 150, 3000, 3, 0.1)
        is_panel = (np.arange(150) < 75) & ((populations > 0) | (np.arange(150) < 3 * size))
        fit = genotypes.ancestry(write_bed(tmp_path / f"a{seed}", counts[is_panel]), 2, cutoff=0.3)
        table = fit.assign(
            write_bed(tmp_path / f"b{seed}", counts[75::3].copy(), prefix="n"), populations[is_panel]
        )
        return table["pvalue"][table["population"] == 0]

    found = np.concatenate([pvalues(seed) for seed in range(6)])
    assert len(found) > 100
    assert np.isnan(found).all() if size == 1 else np.mean(found <= 0.05) <= 0.12


@QUIET
def test_assign_takes_the_panel_s_own_people_as_if_they_were_new(tmp_path):
    counts, populations = draw_populations(0, 90, 6000, 3, 0.02)
    panel = write_bed(tmp_path / "a", counts)
    fit = genotypes.ancestry(panel, 2)
    assert np.mean(fit.assign(panel, populations)["pvalue"] <= 0.05) <= 0.1
    assert_allclose(fit.transform(panel), fit.scores, atol=1e-3)
