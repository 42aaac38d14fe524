"""Small genotype files, written without the package's help."""

import bed_reader
import numpy as np

import hdlss
from support import needs


def write_bed(path, counts, chromosomes=None, positions=None, alleles=None, prefix="p"):
    """Write counts (n, d) with NaN for gaps, and open them. By default, no two markers are near."""
    n, d = counts.shape
    alleles = alleles or ["AG"] * d
    properties = {
        "iid": [f"{prefix}{i}" for i in range(n)],
        "sid": [f"rs{j}" for j in range(d)],
        "chromosome": [str(1 + 20 * j // d) for j in range(d)] if chromosomes is None else chromosomes,
        "bp_position": 1 + 10**6 * (np.arange(d) % 2000) if positions is None else positions,
        "allele_1": [pair[0] for pair in alleles],
        "allele_2": [pair[1] for pair in alleles],
    }
    bed_reader.to_bed(path.with_suffix(".bed"), np.asarray(counts, float), properties)
    return hdlss.open_plink(path.with_suffix(".bed"))


def draw_populations(seed, n, d, count=2, divergence=0.05):
    """Return allele counts (n, d) by the model of Balding and Nichols, and the population of each person."""
    rng = np.random.default_rng(seed)
    ancestral, weight = rng.uniform(0.15, 0.85, d), 1 / divergence - 1
    frequencies = rng.beta(weight * ancestral, weight * (1 - ancestral), (count, d))
    populations = np.arange(n) % count
    return rng.binomial(2, frequencies[populations]).astype(float), populations


def write_vcf(path, panel, extra=()):
    head = [
        "##fileformat=VCFv4.2",
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="">',
        '##FILTER=<ID=low,Description="">',
    ]
    head += [f"##contig=<ID=chr{name}>" for name in dict.fromkeys(panel.places.chromosomes)]
    rows = [["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *panel.sample_names]]
    calls = {0: "0/0", 1: "0|1", 2: "1/1", -127: "./."}
    for name, place, counts in zip(panel.places.chromosomes, panel.places.positions, panel[:].T, strict=True):
        rows.append(
            [f"chr{name}", str(place), ".", "G", "A", ".", "PASS", ".", "GT", *map(calls.get, counts)]
        )
    path.write_text("\n".join([*head, *map("\t".join, [*rows, *extra])]) + "\n")
    return path


def write_pgen(path, panel, dosages=None):
    with needs("pgenlib").PgenWriter(
        bytes(path), *panel.shape, nonref_flags=False, dosage_present=dosages is not None
    ) as writer:
        if dosages is None:
            writer.append_biallelic_batch(np.ascontiguousarray(np.maximum(panel[:], -9).T))
        else:
            writer.append_dosages_batch(np.ascontiguousarray(dosages.T))
    sites = zip(panel.places.chromosomes, panel.places.positions, strict=True)
    lines = (f"{name.replace('X', '23')}\t{place}\t.\tG\tA\n" for name, place in sites)
    path.with_suffix(".pvar").write_text("##source=test\n#CHROM\tPOS\tID\tREF\tALT\n" + "".join(lines))
    path.with_suffix(".psam").write_text("#IID\n" + "\n".join(panel.sample_names))
    return path
