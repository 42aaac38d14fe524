"""Markers and people that are fit for use."""

import dataclasses

import numpy as np

from hdlss_backends import Array

from .._docstrings import documented
from .._errors import check_integer, check_number, warn
from .._names.names import listed
from .._sources.genotypes.places import HUMAN_AUTOSOMES, chromosome_names
from .._sources.genotypes.relatedness import count_alleles
from .._sources.genotypes.source import Genotypes
from ..warnings import ChromosomeWarning
from ._opening import PANEL, opened

_ROUNDING = 1e-12  # so that 19 calls of 20 reach 0.95
FILTERS = """
    min_frequency: Of the minor allele.
    min_call_rate: The share of the people who must have a call.
    autosomes: How many the species has: 29 for cattle, 38 for dogs. Chromosomes with other codes are left
        out, as are negative positions. If no chromosome has a number, all but X, Y and MT are kept.
"""


def _on_autosomes(panel: Genotypes, autosomes: int) -> np.ndarray:
    places = panel.places
    names = chromosome_names(places.chromosomes, autosomes)
    numbers = {code: int(name) for code, name in names.items() if name.isdigit()}
    beyond = sorted(code for code, number in numbers.items() if number > autosomes)
    if beyond:
        warn(
            ChromosomeWarning,
            f"The chromosomes {listed(beyond)} lie beyond the {autosomes} autosomes, and are left out. For "
            "another species, pass its number as autosomes=.",
        )
    kept = {code for code, number in numbers.items() if 0 < number <= autosomes}
    if not kept:
        return ~places.sex_linked(autosomes) & (np.array(places.positions) >= 0)
    return np.array([code in kept for code in places.chromosomes]) & (np.array(places.positions) >= 0)


@documented(PANEL, FILTERS)
def filter_markers(
    panel: Genotypes,
    min_frequency: float = 0.01,
    min_call_rate: float = 0.95,
    *,
    autosomes: int = HUMAN_AUTOSOMES,
    like: Array | None = None,
    progress: bool = True,
) -> Genotypes:
    """The markers on autosomes that are common and well called, as PLINK's `--maf` and `--geno` choose them.

    Examples:
        >>> import hdlss
        >>> panel = hdlss.open_plink(hdlss.datasets.write_genotypes("panel", 120, 3000, rng=0).path)
        >>> hdlss.genotypes.filter_markers(panel).shape
        (120, 2849)

    References:
        Chang et al. (2015), GigaScience 4, doi:10.1186/s13742-015-0047-8.
    """
    min_frequency = check_number("min_frequency", min_frequency, 0, 0.5, "[]")
    min_call_rate = check_number("min_call_rate", min_call_rate, 0, 1, "[]")
    with opened(panel, like, progress) as storage:
        placed = _on_autosomes(panel, check_integer("autosomes", autosomes, 1))
        calls, copies, _ = count_alleles(storage)
    common = np.minimum(copies, 2 * calls - copies) / np.maximum(2 * calls, 1) >= min_frequency - _ROUNDING
    called = calls / panel.shape[0] >= min_call_rate - _ROUNDING
    kept = placed & common & called
    if not kept.any():
        raise ValueError(
            f"No marker passes: of {len(kept):,}, {placed.sum():,} are on autosomes, {common.sum():,} reach "
            f"min_frequency, and {called.sum():,} reach min_call_rate."
        )
    return dataclasses.replace(panel.select(markers=kept), autosomes=autosomes)


@documented(PANEL)
def filter_people(
    panel: Genotypes, min_call_rate: float = 0.9, *, like: Array | None = None, progress: bool = True
) -> Genotypes:
    """The people who are well called, as PLINK's `--mind` chooses them.

    Args:
        min_call_rate: The share of the markers at which a person must have a call.

    Examples:
        >>> import hdlss
        >>> panel = hdlss.open_plink(hdlss.datasets.write_genotypes("panel", 120, 3000, rng=0).path)
        >>> hdlss.genotypes.filter_people(panel).shape
        (120, 3000)

    References:
        Chang et al. (2015), GigaScience 4, doi:10.1186/s13742-015-0047-8.
    """
    min_call_rate = check_number("min_call_rate", min_call_rate, 0, 1, "[]")
    with opened(panel, like, progress) as storage:
        rates = 1 - count_alleles(storage).gaps / panel.shape[1]
    if rates.max() < min_call_rate - _ROUNDING:
        raise ValueError(f"Nobody reaches min_call_rate={min_call_rate}; the best has {rates.max():.3g}.")
    return panel.select(rates >= min_call_rate - _ROUNDING)
