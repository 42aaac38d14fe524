"""VCF and BCF files. Parsing them is slow, so they are read once, and kept at two bits a call."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..._errors import import_extra
from ..._progress import progress_bar, stage
from ..._types import MarkerIds
from .files import FAILED, HALF_CALLS, HAPLOID, MULTIALLELIC, File, open_files
from .packed import codes_of_counts, pack
from .plink_text import markers_of
from .source import Genotypes

_NO_CALL, _NO_SECOND = -1, -2  # as cyvcf2 gives an allele
_USUAL_MARKERS = 10**5


class _Held:
    has_dosages = False

    def __init__(self, packed: np.ndarray) -> None:
        self._bytes = packed

    def packed(self, markers: np.ndarray) -> np.ndarray:
        return self._bytes[markers]

    def dosages(self, markers: np.ndarray) -> np.ndarray:
        raise TypeError("Only the calls of a VCF file are read.")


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


def _open(path: Path) -> File:
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist.")
    reader = None
    calls = bytearray()
    sites = []
    irregular = Counter[str]()
    library = import_extra("cyvcf2", "vcf")
    try:
        reader = library.VCF(os.fspath(path))
        people = tuple(("0", name) for name in reader.samples)
        with stage("Reading") as report:
            for site in reader if people else ():
                if site.FILTER is not None or len(site.ALT) > 1:
                    irregular[MULTIALLELIC if site.FILTER is None else FAILED] += 1
                    continue
                alleles = site.genotype.array()[:, :-1] if "GT" in site.FORMAT else None
                if alleles is None or (alleles[:, 2:] != _NO_SECOND).any() or alleles.max() > len(site.ALT):
                    raise ValueError(
                        f"the site {site.CHROM}:{site.POS} has no haploid or diploid calls of its alleles"
                    )
                calls += pack(codes_of_counts(_counts(alleles, irregular))[None]).tobytes()
                sites.append((site.ID or ".", site.CHROM, site.POS, ((site.ALT or ["."])[0], site.REF)))
                # Its length is not known, so the bar only nears its end.
                report(_USUAL_MARKERS / (_USUAL_MARKERS + len(sites)) ** 2)
    except Exception as error:  # cyvcf2 raises no narrower type
        raise ValueError(
            f"{path} cannot be read as VCF or BCF, after {len(sites):,} sites: {error}"
        ) from error
    finally:
        if reader is not None:
            reader.close()
    if not people:
        raise ValueError(f"{path} lists sites, but holds nobody's genotypes.")
    packed = np.frombuffer(calls, np.uint8).reshape(len(sites), -(-len(people) // 4))
    markers = markers_of(*([site[part] for site in sites] for part in range(4)))  # type: ignore[arg-type]
    return File(path, people, markers, _Held(packed), np.arange(len(sites)), irregular)


def open_vcf(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    ids: MarkerIds = "name",
    progress: bool = True,
) -> Genotypes:
    """The counts of the alternative allele, as the source that `open_plink` gives. Needs the extra `vcf`.

    Multiallelic sites and those with a failed filter are left out. A half call is a gap, and a haploid
    call counts as homozygous. The source's `irregular` counts each kind.

    Args:
        path: A `.vcf`, `.vcf.gz` or `.bcf` file, or a list of them with the same people.
        ids: What identifies a marker: its `"name"`, or its `"position"`, as `chromosome:position`.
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
    with progress_bar(progress):
        return open_files(path, ids, _open)
