"""VCF and BCF files. Parsing them is slow, so they are read once, and kept at two bits a call."""

import gzip
import os
import struct
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from hdlss_backends.tuned.packed import codes_of_counts, pack

from ..._errors import import_extra
from ..._options import read_assumptions
from ..._progress import progress_bar, stage
from ..._types import Assume, MarkerIds
from .files import FAILED, HALF_CALLS, HAPLOID, MULTIALLELIC, UNCALLED, File, has_failed, open_files
from .packed import Held
from .plink_text import markers_of
from .source import Genotypes
from .variants_only import Unknown, refuse_variants_only, with_reference_calls

# These are cyvcf2's codes for an allele.
_NO_CALL = -1
_NO_SECOND = -2
_USUAL_MARKERS = 10**5
_ANY_OTHER_ALLELE = ("<NON_REF>", "<*>", "<X>")  # A gVCF lists one of these at every site.
_BGZF_START = b"\x1f\x8b\x08\x04"
# An empty block ends every BGZF file: a gzip header that gives the block's size, and no data.
_BGZF_END = _BGZF_START + struct.pack("<I2BH2s3H8x", 0, 0, 255, 6, b"BC", 2, 27, 3)
_HTSLIB_ERRORS = 1
_HTSLIB_WARNINGS = 3  # This is its default level.


_Held = Held  # Released pickles know it by this name.


def _counts(alleles: np.ndarray, irregular: Counter[str]) -> np.ndarray:
    """Of the alternative allele, from (people, ploidy). Gaps are negative."""
    first = alleles[:, 0]
    second = alleles[:, 1] if alleles.shape[1] > 1 else np.full(len(alleles), _NO_SECOND)
    if min(first.min(), second.min()) >= 0:
        return first + second
    is_haploid = second == _NO_SECOND
    second = np.where(is_haploid, first, second)
    irregular[HAPLOID] += int(np.sum(is_haploid & (first >= 0)))
    irregular[HALF_CALLS] += int(np.sum((first < 0) != (second < 0)))
    return np.where((first < 0) | (second < 0), _NO_CALL, first + second)


def _check_end(path: Path) -> None:
    """A writer that was stopped leaves whole blocks, which would read as a shorter panel."""
    with path.open("rb") as file:
        start = file.read(14)
        if not (start.startswith(_BGZF_START) and start.endswith(b"BC")):
            return
        file.seek(max(0, path.stat().st_size - len(_BGZF_END)))
        if file.read() != _BGZF_END:
            raise ValueError(
                f"{path} is truncated: it lacks the marker that ends every bgzip file. Copy it again."
            )


@contextmanager
def _without_htslib_warnings(library: Any) -> Iterator[None]:
    """htslib would print a line for each contig that the header does not declare, and reads it anyway."""
    library.cyvcf2.set_htslib_log_level(_HTSLIB_ERRORS)
    try:
        yield
    finally:
        library.cyvcf2.set_htslib_log_level(_HTSLIB_WARNINGS)


def _unknown_at(site: Any, is_left_out: bool) -> list[Unknown]:
    """Return who has another allele at a site that is left out, and who has no reads in a reference block."""
    if is_left_out:
        people = (site.genotype.array()[:, :-1] > 0).any(axis=1) if "GT" in site.FORMAT else np.array(True)
        return [Unknown(site.ID, site.CHROM, site.POS, site.POS, people, True)]
    depths = [site.format(name)[:, 0] == 0 for name in ("DP", "MIN_DP") if name in site.FORMAT]
    if not np.any(depths) or set(site.ALT) - set(_ANY_OTHER_ALLELE):
        return []
    return [Unknown(None, site.CHROM, site.POS, site.end, np.any(depths, axis=0), False)]


def _hint_at_phasing(path: Path) -> str:
    with suppress(OSError, EOFError, zlib.error), _lines(path) as lines:
        if b"##fileformat=VCFv4.4" <= next(lines, b"") < b"##fileformat=VCFw":
            return " If a call starts with a phase mark, as |0|1 does, remove that, or use htslib 1.22."
    return ""


class _Sites:
    """The sites of one file that have been read so far."""

    def __init__(self, unknown: list[Unknown] | None) -> None:
        self._unknown = unknown  # If it is given, it is told where an absent call is not the reference.
        self.calls = bytearray()
        self.rows: list[tuple[str, str, int, str, str]] = []  # The ID, the place and the alleles.
        self.irregular = Counter[str]()
        self.n_records = 0  # These include the sites that were left out.
        self.n_blocks = 0  # A gVCF has one record for a whole stretch of reference calls.

    def add(self, site: Any) -> None:
        if not site.CHROM:  # It is a blank line.
            return
        self.n_records += 1
        alternatives = [allele for allele in site.ALT if allele not in _ANY_OTHER_ALLELE]
        n_kept = len(self.rows)
        if has_failed(site.FILTER):
            self.irregular[FAILED] += 1
        elif len(alternatives) > 1:
            self.irregular[MULTIALLELIC] += 1
        elif "GT" not in site.FORMAT:
            self.irregular[UNCALLED] += 1
        else:
            self.calls += pack(codes_of_counts(self._counts_at(site, len(alternatives)))[None]).tobytes()
            self.rows.append((site.ID or ".", site.CHROM, site.POS, (*alternatives, ".")[0], site.REF))
            self.n_blocks += not alternatives and site.end > site.POS + len(site.REF) - 1
        if self._unknown is not None:
            self._unknown += _unknown_at(site, is_left_out=len(self.rows) == n_kept)

    def _counts_at(self, site: Any, n_alternatives: int) -> np.ndarray:
        alleles = site.genotype.array()[:, :-1]
        if (alleles[:, 2:] >= 0).any():
            kind = {3: "triploid", 4: "tetraploid"}.get(alleles.shape[1], "polyploid")
            raise ValueError(
                f"the site {site.CHROM}:{site.POS} has {kind} calls, and only haploid and diploid ones are "
                "read. Pass the allele counts as an array to pca, with standardize=True"
            )
        if alleles.max() > len(site.ALT):
            raise ValueError(
                f"the site {site.CHROM}:{site.POS} has a call of an allele that it does not list"
            )
        # A call of "any other allele" says nothing of ours.
        return _counts(np.where(alleles > n_alternatives, _NO_CALL, alleles), self.irregular)


def _lines(path: Path) -> Any:
    with path.open("rb") as file:
        is_compressed = file.read(2) == _BGZF_START[:2]
    return (gzip.open if is_compressed else open)(path, "rb")


def _count_records(path: Path) -> int | None:
    """Return how many lines of a VCF are neither blank nor of its header, or None if it is damaged."""
    with suppress(OSError, EOFError, zlib.error), _lines(path) as lines:
        if next(lines, b"").startswith(b"##fileformat=VCF"):
            return sum(not line.isspace() and not line.startswith(b"#") for line in lines)
    return None


def _records(reader: Any, path: Path, sites: _Sites) -> Iterator[Any]:
    """Yield a reader's sites. htslib stumbles over blank lines, which is harmless after the last site."""
    try:
        yield from reader
    except Exception:  # cyvcf2 raises no narrower type
        if _count_records(path) != sites.n_records:
            raise


def _open(path: Path, blocks: Counter[Path], unknown: list[Unknown] | None) -> File:
    """Read a file, and note in `blocks` how many stretches of reference calls it has."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist.")
    _check_end(path)
    library = import_extra("cyvcf2", "vcf")
    sites = _Sites(unknown)
    try:
        with _without_htslib_warnings(library), closing(library.VCF(os.fspath(path))) as reader:
            people = tuple(("0", name) for name in reader.samples)
            with stage("Reading") as report:
                for site in _records(reader, path, sites) if people else ():
                    sites.add(site)
                    # Its length is not known, so the bar only nears its end.
                    report(_USUAL_MARKERS / (_USUAL_MARKERS + len(sites.rows)) ** 2)
    except Exception as error:  # cyvcf2 raises no narrower type
        raise ValueError(
            f"{path} cannot be read, after {len(sites.rows):,} sites: {error}.{_hint_at_phasing(path)}"
        ) from error
    if not people:
        raise ValueError(f"{path} lists sites, but holds nobody's genotypes.")

    blocks[path] = sites.n_blocks
    packed = np.frombuffer(sites.calls, np.uint8).reshape(len(sites.rows), -(-len(people) // 4))
    markers = markers_of(*([row[part] for row in sites.rows] for part in range(5)))  # type: ignore[arg-type]
    return File(path, people, markers, Held(packed), np.arange(len(sites.rows)), sites.irregular)


def open_vcf(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    ids: MarkerIds = "name",
    absent_as_reference: Any = False,
    assume: Assume = None,
    progress: bool = True,
) -> Genotypes:
    """The counts of the alternative allele, as the source that `open_plink` gives. Needs the extra `vcf`.

    Sites that are multiallelic, have failed a filter or have no GT are left out. A half call is a gap, and a
    haploid call counts as homozygous. The source's `irregular` counts each kind.

    Args:
        path: A `.vcf`, `.vcf.gz` or `.bcf` file, or a list of them with the same people.
        ids: What identifies a marker: its `"name"`, or its `"position"`, as `chromosome:position`.
        absent_as_reference: For a file that lists only people's variants, or for a gVCF. Pass the panel or
            the fit that it will be scored on: each of its markers that a person has no call for is then read
            as homozygous for the reference. True does that only at the file's own sites. A
            variant at a site that is left out, and a block with no reads, stay gaps.
        assume: `"harmless_gaps"`, to read such a file with gaps where it has no call.
        progress: Whether long work shows a bar.

    Examples:
        >>> import pathlib
        >>> import hdlss
        >>> lines = ["##fileformat=VCFv4.2", "##contig=<ID=1>", '##FORMAT=<ID=GT,Number=1,Type=String>']
        >>> lines += ["#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT a b", "1 90 . G A . . . GT 0/1 1/1", ""]
        >>> size = pathlib.Path("study.vcf").write_text("\\n".join(lines).replace(" ", "\\t"))
        >>> hdlss.open_vcf("study.vcf", ids="position")[:].tolist()
        [[1], [2]]

    References:
        Danecek et al. (2011), Bioinformatics 27, doi:10.1093/bioinformatics/btr330.
    """
    assumed = read_assumptions(assume)
    blocks = Counter[Path]()
    unknown: list[Unknown] = []
    with progress_bar(progress):
        study = open_files(
            path, ids, lambda file: _open(file, blocks, None if absent_as_reference is False else unknown)
        )
    if absent_as_reference is False:
        if "harmless_gaps" not in assumed:
            refuse_variants_only(study, blocks.total())
        return study
    return with_reference_calls(study, absent_as_reference, unknown)
