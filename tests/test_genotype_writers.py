"""Genotype files as the field's programs leave them."""

import gzip
import multiprocessing
import struct
import sys
import warnings
import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hdlss
from genotype_files import draw_populations, write_bed, write_pgen, write_vcf
from hdlss import warnings as said
from support import needs

HEADER = [
    "##fileformat=VCFv4.2",
    '##FORMAT=<ID=GT,Number=1,Type=String,Description="">',
    '##FORMAT=<ID=DP,Number=1,Type=Integer,Description="">',
    '##INFO=<ID=END,Number=1,Type=Integer,Description="">',
    "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT a b",
]
FIRST = "tig7 5 m0 G A . . . GT 0/0 0/1"


@pytest.fixture
def vcf(tmp_path):
    needs("cyvcf2")

    def open_sites(*sites, **options):
        (tmp_path / "a.vcf").write_text("\n".join([*HEADER, *sites, ""]).replace(" ", "\t"))
        return hdlss.open_vcf(tmp_path / "a.vcf", **options)

    return open_sites


@pytest.fixture
def panel(tmp_path):
    return write_bed(tmp_path / "panel", draw_populations(0, 12, 80)[0])


@pytest.mark.filterwarnings("ignore::hdlss.HdlssWarning")
@pytest.mark.parametrize(
    ("site", "counts"),
    [
        ("tig8 9 m1 G A . PASS;GENOTYPED . GT 1/1 0/1", [[2], [1]]),
        ("tig8 9 m1 G A . GENOTYPED_ONLY . GT 1/1 0/1", [[2], [1]]),
        ("tig8 9 m1 G A,<NON_REF> . . . GT 1/1 0/2", [[2], [-127]]),
        ("tig8 9 m1 G A . LowQual . GT 1/1 0/1", [[], []]),
        ("tig8 9 m1 G A . . . DP 4 6", [[], []]),
        ("", [[], []]),
    ],
)
def test_sites_are_read_or_left_out_and_htslib_is_quiet(vcf, capfd, site, counts):
    assert vcf(FIRST, site)[:][:, 1:].tolist() == counts
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("ending", ["\n", "\n\n\n", "  \n", "\r\n\r\n"])
def test_blank_lines_may_end_a_file_and_hide_no_site(tmp_path, panel, ending):
    needs("cyvcf2")
    text = write_vcf(tmp_path / "a.vcf", panel).read_text()
    (tmp_path / "a.vcf").write_text(text + ending)
    (tmp_path / "a.vcf.gz").write_bytes(gzip.compress((text + ending).encode()))
    for name in ("a.vcf", "a.vcf.gz"):
        assert_array_equal(hdlss.open_vcf(tmp_path / name, ids="position")[:], panel[:])
    (tmp_path / "a.vcf").write_text(text + "chr1\t5\t.\tG\tA\t.\tPASS\t.\tGT\t0/1\n" + ending)
    with pytest.raises(ValueError, match="after 80 sites"):
        hdlss.open_vcf(tmp_path / "a.vcf", ids="position")


def test_a_tetraploid_file_is_told_so(vcf):
    with pytest.raises(ValueError, match="tig7:9 has tetraploid calls"):
        vcf(FIRST, "tig7 9 m1 G A . . . GT 0/0/1/1 0/1/1/1")


def test_the_blocks_of_a_gvcf_are_noticed(vcf):
    with pytest.raises(ValueError, match="1 blocks"):
        vcf(FIRST, "tig7 6 . G <NON_REF> . . END=900 GT 0/0 0/0", ids="position")


def bgzf_block(data):
    packer = zlib.compressobj(wbits=-15)
    packed = packer.compress(data) + packer.flush()
    header = struct.pack("<4BI2BH2s2H", 31, 139, 8, 4, 0, 0, 255, 6, b"BC", 2, len(packed) + 25)
    return header + packed + struct.pack("<2I", zlib.crc32(data), len(data))


def test_a_file_that_stops_between_two_blocks_is_refused(tmp_path, panel):
    needs("cyvcf2")
    lines = write_vcf(tmp_path / "a.vcf", panel).read_bytes().splitlines(keepends=True)
    blocks = [bgzf_block(b"".join(part)) for part in (lines[:60], lines[60:], [])]
    file = tmp_path / "a.vcf.gz"
    file.write_bytes(b"".join(blocks))
    assert_array_equal(hdlss.open_vcf(file, ids="position")[:], panel[:])
    file.write_bytes(blocks[0])
    with pytest.raises(ValueError, match="truncated"):
        hdlss.open_vcf(file, ids="position")


def test_a_list_of_variants_is_noticed_and_can_be_completed(tmp_path):
    needs("cyvcf2")
    counts = draw_populations(0, 61, 3000)[0]
    everybody = write_bed(tmp_path / "all", counts)
    panel = hdlss.open_vcf(write_vcf(tmp_path / "panel.vcf", everybody.select(range(60))), ids="position")
    fit = hdlss.genotypes.ancestry(panel, 1)
    file = write_vcf(tmp_path / "one.vcf", everybody.select([60], counts[60] > 0))
    with pytest.raises(ValueError, match="absent_as_reference="):
        hdlss.open_vcf(file, ids="position")
    person = hdlss.open_vcf(file, ids="position", absent_as_reference=fit)
    assert_allclose(fit.transform(person), fit.transform(counts[60:]), rtol=1e-5)


def test_comments_and_sids_of_a_pgen_reach_plink_s_files(tmp_path, panel):
    file = write_pgen(tmp_path / "a.pgen", panel)
    people = "".join(f"f p{i // 2} {'ab'[i % 2]}\n" for i in range(12))
    file.with_suffix(".psam").write_text(f"# Typed twice.\n#FID IID SID\n{people}\n")
    file.with_suffix(".pvar").write_text("# A comment.\n" + file.with_suffix(".pvar").read_text())
    twice = hdlss.open_plink(file, ids="position")
    assert_array_equal(twice[:], panel[:])
    assert len(set(twice.sample_names)) == 12
    hdlss.pca(twice, 3, standardize="binomial").to_plink(tmp_path / "out")
    rows = [line.split("\t")[:3] for line in (tmp_path / "out.eigenvec").read_text().splitlines()]
    assert rows[:3] == [["#FID", "IID", "SID"], ["f", "p0", "a"], ["f", "p0", "b"]]


@pytest.mark.filterwarnings("ignore::hdlss.HdlssWarning")
def test_to_plink_refuses_ids_that_plink_would_split(tmp_path, panel):
    needs("cyvcf2")
    file = write_vcf(tmp_path / "a.vcf", panel)
    file.write_text(file.read_text().replace("\tp3\t", "\tsample 3\t"))
    with pytest.raises(ValueError, match="sample 3"):
        hdlss.pca(hdlss.open_vcf(file, ids="position"), 1).to_plink(tmp_path / "out")
    assert not list(tmp_path.glob("out*"))


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_does_not_move_the_parent_s_place_in_a_pgen(tmp_path):
    counts = draw_populations(0, 400, 6000)[0]
    file = write_pgen(tmp_path / "a.pgen", write_bed(tmp_path / "a", counts))
    panel = hdlss.open_plink(file, ids="position")
    assert_array_equal(panel[:, :1500], counts[:, :1500])
    worker = multiprocessing.get_context("fork").Process(target=lambda: panel[:, 300:700])
    worker.start()
    worker.join()
    assert worker.exitcode == 0
    assert_array_equal(panel[:, 1500:], counts[:, 1500:])


def test_a_list_of_opened_files_is_shown_how_to_join_them(panel):
    with pytest.raises(TypeError, match=r"open_plink\(\["):
        hdlss.genotypes.ancestry([panel, panel])


def test_to_plink_replaces_both_files_or_neither(tmp_path, panel):
    hdlss.pca(panel, 3, missing="mean").to_plink(tmp_path / "p")
    before = {file: file.read_text() for file in tmp_path.glob("p.eigen*")}
    for locked in before:
        locked.chmod(0o444)
        with pytest.raises(OSError, match=f"read-only.*{locked.name}"):
            hdlss.pca(panel, 2, missing="mean").to_plink(tmp_path / "p")
        locked.chmod(0o644)
        assert {file: file.read_text() for file in before} == before
    assert not list(tmp_path.glob(".hdlss*"))


def sites_of(path, *rows, version="4.2"):
    needs("cyvcf2")
    head = [f"##fileformat=VCFv{version}", "##contig=<ID=1>", '##FILTER=<ID=low,Description="">']
    for kind, name, type_name in (
        ("FORMAT", "GT", "String"),
        ("FORMAT", "DP", "Integer"),
        ("INFO", "END", "Integer"),
    ):
        head.append(f'##{kind}=<ID={name},Number=1,Type={type_name},Description="">')
    rows = ("#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT a b", *rows)
    path.write_text("\n".join([*head, *(row.replace(" ", "\t") for row in rows), ""]))
    return path


@pytest.mark.parametrize(
    "row",
    [
        "1 20 . G A,T,<NON_REF> . . . GT 1/1 0/0",
        "1 20 . G A . low . GT 1/1 0/0",
        "1 20 . G A,* . . . GT 1/2 0/0",
        "1 15 . G <NON_REF> . . END=25 GT:DP 0/0:0 0/0:9",
    ],
)
def test_what_was_left_out_or_has_no_reads_is_not_the_reference(tmp_path, row):
    sites = [f"1 {place} . G A . . . GT 0/0 0/1" for place in (10, 20, 30)]
    reference = hdlss.open_vcf(sites_of(tmp_path / "panel.vcf", *sites), ids="position")
    path = sites_of(tmp_path / "study.vcf", "1 10 . G A . . . GT 1/1 0/1", row)
    with warnings.catch_warnings(action="ignore"):
        study = hdlss.open_vcf(path, ids="position", absent_as_reference=reference)
    assert study.select(markers=["1:10", "1:20", "1:30"])[:].tolist() == [[2, -127, 0], [1, 0, 0]]


def test_a_first_phase_mark_is_read_or_named(tmp_path):
    path = sites_of(tmp_path / "a.vcf", "1 10 m G A . . . GT |0|1 /1/1", version="4.4")
    try:
        found = hdlss.open_vcf(path)[:].tolist()
    except ValueError as error:
        found = "phase mark" in str(error)
    assert found in ([[1], [2]], True)


def test_a_reference_strain_refseq_s_names_and_a_short_fam(tmp_path):
    counts = np.random.default_rng(0).binomial(2, 0.5, (19, 240))
    counts[-1] = 2
    with pytest.warns(said.MarkerWarning, match="reference strain"):
        write_bed(tmp_path / "a", counts, [f"NC_{1 + i // 10:06d}.11" for i in range(240)])
    (tmp_path / "a.fam").write_text("".join(f"0 p{i} 0 0 1\n" for i in range(19)))
    with pytest.warns(said.MarkerWarning):
        assert hdlss.genotypes.filter_markers(hdlss.open_plink(tmp_path / "a")).shape == (19, 220)
    (tmp_path / "a.fam").write_text("".join(f"p{i} 0 0 1 -9\n" for i in range(19)))
    with pytest.raises(ValueError, match="5 fields, not 6"):
        hdlss.open_plink(tmp_path / "a")


def test_a_pgen_beside_a_bim_and_one_that_states_its_autosomes(tmp_path):
    counts = np.random.default_rng(0).binomial(2, 0.5, (20, 290))
    cattle = write_bed(tmp_path / "a", counts, [str(1 + i // 10) for i in range(290)])
    pvar = write_pgen(tmp_path / "b.pgen", cattle).with_suffix(".pvar")
    pvar.write_text("##chrSet=<autosomePairCt=29,X,Y,M>\n" + pvar.read_text())
    assert hdlss.genotypes.filter_markers(hdlss.open_plink(tmp_path / "b", ids="position")).shape == (20, 290)
    np.testing.assert_array_equal(
        hdlss.open_plink((tmp_path / "a.bed").rename(tmp_path / "a.pgen"))[:], counts
    )


@pytest.mark.parametrize(("encoding", "line"), [("cp1252", 2), ("utf-16", 1)])
def test_text_that_is_not_utf_8_is_refused_by_its_line(tmp_path, encoding, line):
    (tmp_path / "sets.gmt").write_text("first\t\t0\t1\nsecond\tcaf\xe9\t2\t3\n", encoding)
    with pytest.raises(ValueError, match=f"Line {line} of .* is not in UTF-8"):
        hdlss.set_tests(
            np.random.default_rng(0).normal(size=(12, 9)), np.arange(12) % 2, tmp_path / "sets.gmt"
        )
