"""PLINK files."""

import os
from pathlib import Path

import bed_reader
import numpy as np
import pytest

import hdlss
from hdlss.warnings import MarkerWarning, StrandWarning
from support import ANALYSES, assert_close, assert_same

RNG = np.random.default_rng(0)
COUNTS = RNG.binomial(2, RNG.uniform(0.1, 0.9, (3, 400))[np.arange(30) // 10]).astype(float)
COUNTS[RNG.random(COUNTS.shape) < 0.01] = np.nan
IDS, ALLELES = (
    np.array([f"rs{i}" for i in range(400)]),
    np.array([["A", "G"], ["C", "A"], ["T", "C"], ["A", "T"]] * 100),
)
OPTIONS = {"standardize": "binomial", "missing": "mean"}


@pytest.fixture
def write(tmp_path):
    def run(name, counts=COUNTS, ids=IDS, alleles=ALLELES):
        properties = {
            "sid": ids,
            "allele_1": alleles[:, 0],
            "allele_2": alleles[:, 1],
            "bp_position": np.arange(len(ids)),
        }
        bed_reader.to_bed(tmp_path / f"{name}.bed", np.ascontiguousarray(counts), properties)
        return tmp_path / f"{name}.bed"

    return run


@pytest.mark.filterwarnings("ignore::hdlss.HdlssWarning")
def test_every_analysis_takes_a_file(write):
    genotypes = hdlss.open_plink(write("panel"))
    for analysis in ANALYSES.values():
        assert_same(
            analysis(genotypes, missing="mean"), analysis(COUNTS.astype(np.float32), missing="mean"), 2e-3
        )
    tall = hdlss.open_plink(write("tall", COUNTS[:, :20], IDS[:20], ALLELES[:20]))
    assert_same(hdlss.pca(tall, **OPTIONS), hdlss.pca(COUNTS[:, :20], **OPTIONS), 1e-4)


def test_another_file_is_matched_by_id_and_allele(write, tmp_path):
    batch = np.arange(30) % 2
    hdlss.pca(hdlss.open_plink(write("panel")), covariates=batch, **OPTIONS).save(tmp_path / "fit")
    fit, counts, alleles, expected = (
        hdlss.load(tmp_path / "fit"),
        COUNTS.copy(),
        ALLELES.copy(),
        COUNTS.copy(),
    )
    assert (fit.feature_names[1], fit.alleles[1], fit.sample_names[0]) == ("rs1", "C/A", "iid1")
    counts[:, 100:170], alleles[100:170] = 2 - counts[:, 100:170], alleles[100:170, ::-1].copy()
    alleles[[12, 16]], expected[:, [12, 16, *range(9)]] = ["A", "C"], np.nan
    study = hdlss.open_plink(write("study", counts[:, :8:-1].copy(), IDS[:8:-1], alleles[:8:-1]))
    with pytest.warns(
        MarkerWarning, match="9 are absent from X, 2 have mismatched alleles, and 70 have swapped"
    ):
        assert_close(fit.transform(study, covariates=batch), fit.transform(expected, covariates=batch), 1e-5)
    with pytest.raises(ValueError, match="missing='mean'"):
        fit.transform(study, covariates=batch, missing="raise")


def test_other_strands_and_too_little_overlap(write):
    fit, alleles = hdlss.pca(hdlss.open_plink(write("panel")), **OPTIONS), ALLELES.copy()
    alleles[:100] = np.char.translate(alleles[:100], str.maketrans("ACGT", "TGCA"))
    with pytest.warns(StrandWarning, match="75 markers.*100 A/T and C/G"):
        found = fit.transform(hdlss.open_plink(write("flipped", alleles=alleles)))
    is_ambiguous = np.isin(fit.alleles, ["A/T", "T/A", "C/G", "G/C"])
    assert_close(found, fit.transform(np.where(is_ambiguous, np.nan, COUNTS)), 1e-5)
    with pytest.raises(ValueError, match="too little overlap"):
        fit.transform(hdlss.open_plink(write("renamed", ids=np.r_[IDS[:9], np.char.add("x", IDS[9:])])))


def test_broken_files(write):
    for ids in (np.r_[IDS[1:], ["."]], np.r_[IDS[1:], ["rs5"]]):
        with pytest.raises(ValueError, match=r"repeated or '\.'.*ids='position'"):
            hdlss.open_plink(path := write("ids", ids=ids))
    assert hdlss.open_plink(path, ids="position").feature_names[7] == "0:7"
    path = write("panel")
    genotypes = hdlss.open_plink(path.with_suffix(""))
    path.write_bytes(path.read_bytes()[:-5])
    with pytest.raises(ValueError, match="truncated"):
        hdlss.open_plink(path)
    with pytest.raises(OSError, match="Could not read"):
        hdlss.pca(genotypes, **OPTIONS)
    path.with_suffix(".bim").unlink()
    with pytest.raises(FileNotFoundError, match=r"panel\.bim"):
        hdlss.open_plink(path)


@pytest.mark.filterwarnings("ignore::hdlss.warnings.RelativesWarning")
def test_hapmap3_gives_plink_s_eigenvalues_and_shared_samples_land_on_themselves():
    folder = Path(os.environ.get("HDLSS_DATA", "")) / "plink"
    if not folder.is_dir():
        pytest.skip("set HDLSS_DATA to a folder that holds plink/hapmap3.bed and plink/1kg.bed")
    fit, study = (
        hdlss.pca(hdlss.open_plink(folder / "hapmap3.bed"), 4, **OPTIONS),
        hdlss.open_plink(folder / "1kg"),
    )
    np.testing.assert_allclose(
        fit.eigenvalues * 956 / 14_079, [26.1606, 23.3938, 6.91573, 6.04983], rtol=1e-5
    )
    shared = [name for name in study.sample_names if name in fit.sample_names]
    projected = fit.transform(study)[[study.sample_names.index(name) for name in shared]]
    assert len(shared) == 564
    assert_close(projected, fit.sample_table().loc[shared].to_numpy(), 0.03)
