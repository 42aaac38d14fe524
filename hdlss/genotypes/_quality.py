"""Each person's call rate, heterozygosity and inbreeding."""

import dataclasses

import numpy as np

from hdlss_backends import Array, Block, Coding, Partial, Task, decoded, namespace, to_host

from .._docstrings import documented
from .._errors import check_integer
from .._labels import tables
from .._linalg.vectors import divide_or_zero, zero_unless
from .._sources.genotypes.places import chromosome_names
from .._sources.genotypes.source import Genotypes
from .._types import Frame
from ._opening import PANEL, checked, opened_panel


def _tally(stored: Block, *, counted: Array, autosomal: Array) -> Partial:
    """Return sums (n, 1) over the markers that each person has. The masks are rows of zeros and ones."""
    block = decoded(stored)
    xp = namespace(block)
    is_called = block == block
    called = xp.astype(is_called, block.dtype)
    copies = xp.sum(zero_unless(is_called, block), axis=0, keepdims=True)
    frequencies = divide_or_zero(copies, 2 * xp.sum(called, axis=0, keepdims=True))
    expected = 2 * frequencies * (1 - frequencies) * autosomal
    totals = {
        "calls": called @ counted.mT,
        "informative": called @ xp.astype(expected > 0, block.dtype).mT,
        "observed": xp.astype(block == 1, block.dtype) @ autosomal.mT,
        "expected": called @ expected.mT,
    }
    return Partial(totals, {})


@documented(PANEL)
def sample_quality(
    panel: Genotypes, *, autosomes: int | None = None, like: Array | None = None, progress: bool = True
) -> Frame:
    """A pandas frame of each person's call rate, heterozygosity and inbreeding, as PLINK 2 gives them.

    `call_rate` is one less `--missing`'s F_MISS, on all markers but those of Y. `heterozygosity` is the share
    of heterozygous calls among the autosomal markers that vary, and `inbreeding` is the F of `--het`: one
    less their number over that which everybody's allele frequencies would give. A contaminated sample has a
    very negative F. Population structure makes it positive.

    Args:
        autosomes: How many the species has. The default is what `filter_markers` was told, or else 22.

    Examples:
        >>> import hdlss
        >>> panel = hdlss.open_plink(hdlss.datasets.write_genotypes("panel", 120, 3000, rng=0).path)
        >>> hdlss.genotypes.sample_quality(panel).columns.tolist()
        ['call_rate', 'heterozygosity', 'inbreeding']

    References:
        Chang et al. (2015), GigaScience 4, doi:10.1186/s13742-015-0047-8.
    """
    autosomes = checked(panel).autosomes if autosomes is None else check_integer("autosomes", autosomes, 1)
    names = chromosome_names(panel.places.chromosomes, autosomes)
    counted = np.array([names[code] not in ("Y", "W") for code in panel.places.chromosomes])
    autosomal = ~panel.places.sex_linked(autosomes)

    # PLINK counts the file's own calls, in which an uncertain dosage is a gap.
    with opened_panel(dataclasses.replace(panel, _uses_dosages=False), like, progress) as storage:
        dtype = storage.backend.widest_float(storage.like)
        masks = {"counted": counted, "autosomal": autosomal}
        sliced = {
            name: storage.backend.asarray(1.0 * mask[None], storage.like, dtype)
            for name, mask in masks.items()
        }
        found = storage.sweep(Task(_tally, Coding(dtype), sliced=sliced), "Counting calls")
    sums = {name: to_host(array)[:, 0].astype(float) for name, array in found.items()}

    with np.errstate(invalid="ignore"):  # A person with no calls gets NaN.
        columns = {
            "call_rate": sums["calls"] / counted.sum(),
            "heterozygosity": sums["observed"] / sums["informative"],
            "inbreeding": 1 - sums["observed"] / sums["expected"],
        }
    return tables.table(columns, panel.sample_names, "sample")
