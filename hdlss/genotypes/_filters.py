"""Markers and people that are fit for use."""

import dataclasses
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from hdlss_backends import Array

from .._docstrings import documented
from .._errors import check_integer, check_number, warn
from .._names.names import listed
from .._sources.genotypes.places import HUMAN_AUTOSOMES, SEX_LINKED, Places, chromosome_names, numbers_contigs
from .._sources.genotypes.relatedness import count_alleles
from .._sources.genotypes.source import Genotypes
from ..warnings import ChromosomeWarning, MarkerWarning
from ._opening import PANEL, checked, opened_panel

_ROUNDING = 1e-12  # so that 19 calls of 20 reach 0.95
_ARM = re.compile(r"\d+[A-Z]{1,2}")  # as in a fly's 2L, or in wheat's 3B
# With this share of the markers on chromosomes, the other contigs are what an assembly could not place.
_ASSEMBLED_SHARE = 0.9

FILTERS = """
    min_frequency: Of the minor allele.
    min_call_rate: The share of the people who must have a call.
    autosomes: How many the species has: 29 for cattle, 38 for dogs. The default is what the panel
        states, or else 22. Higher numbers are left out, as are sex chromosomes, organelles and negative
        positions. Arms such as `2L` stay. Scaffolds stay too, unless the chromosomes hold
        nine tenths of the markers.
"""


def autosomes_of(panel: Genotypes, given: int | None) -> int:
    return (
        checked(panel).autosomes or HUMAN_AUTOSOMES if given is None else check_integer("autosomes", given, 1)
    )


def _other_chromosomes(places: Places, autosomes: int) -> set[str]:
    """Return the codes that are not those of autosomes, and warn of any that might be."""
    names = chromosome_names(places.chromosomes, autosomes)
    sizes = Counter(places.chromosomes)
    sex_linked = {code for code, name in names.items() if name in (*SEX_LINKED, "XY")}
    if numbers_contigs(places.chromosomes) and autosomes == HUMAN_AUTOSOMES:
        return sex_linked

    numbers = {code: int(name) for code, name in names.items() if name.isdigit()}
    beyond = {code for code, number in numbers.items() if number > autosomes}
    if beyond:
        most = max(numbers.values())
        warn(
            ChromosomeWarning,
            f"The chromosomes {listed(sorted(beyond, key=numbers.__getitem__))} lie beyond the {autosomes} "
            f"autosomes, and are left out. For another species, pass its number, such as autosomes={most}.",
        )
    placed = {code for code, name in names.items() if numbers.get(code) or _ARM.fullmatch(name)} | sex_linked
    unplaced = sizes.keys() - placed
    n_unplaced = sum(sizes[code] for code in unplaced)
    if n_unplaced > (1 - _ASSEMBLED_SHARE) * sizes.total():
        return sex_linked | beyond
    if unplaced:
        warn(
            MarkerWarning,
            f"{n_unplaced:,} markers on {listed(sorted(unplaced))} are on no chromosome, and are left out. "
            "To keep such contigs, give them the name of an autosome.",
        )
    return sex_linked | beyond | unplaced


class Screened(NamedTuple):
    """Which markers (d,) pass each filter."""

    placed: np.ndarray
    called: np.ndarray
    common: np.ndarray
    other_chromosomes: list[str]
    expected_heterozygotes: np.ndarray  # (d,): 2 f (1 - f), for the frequency f
    gaps: np.ndarray  # (n,): each person's, among all the markers

    @property
    def kept(self) -> np.ndarray:
        return self.placed & self.called & self.common

    def describe(self) -> str:
        """Return words for what was dropped. A marker counts for the first filter that it fails."""
        where = f" ({listed(self.other_chromosomes, 4)})" if self.other_chromosomes else ""
        counts = {
            f"not on an autosome{where}": np.sum(~self.placed),
            "below min_call_rate": np.sum(self.placed & ~self.called),
            "below min_frequency": np.sum(self.placed & self.called & ~self.common),
        }
        return ", ".join(f"{count:,} {cause}" for cause, count in counts.items() if count)


def screen_markers(
    panel: Genotypes,
    min_frequency: float,
    min_call_rate: float,
    autosomes: int,
    like: Array | None,
    progress: bool,
) -> Screened:
    """Apply each filter. A person with no calls at all counts against no marker."""
    min_frequency = check_number("min_frequency", min_frequency, 0, 0.5, "[]")
    min_call_rate = check_number("min_call_rate", min_call_rate, 0, 1, "[]")
    with opened_panel(panel, like, progress) as storage:
        others = _other_chromosomes(panel.places, autosomes)
        calls, copies, gaps = count_alleles(storage)
    frequencies = copies / np.maximum(2 * calls, 1)
    return Screened(
        placed=~panel.places.are_on(others) & (panel.places.arrays[2] >= 0),
        called=calls >= (min_call_rate - _ROUNDING) * np.sum(gaps < panel.shape[1]),
        common=np.minimum(frequencies, 1 - frequencies) >= min_frequency - _ROUNDING,
        other_chromosomes=sorted(others),
        expected_heterozygotes=2 * frequencies * (1 - frequencies),
        gaps=gaps,
    )


def passing(panel: Genotypes, screened: Screened, autosomes: int) -> Genotypes:
    if not screened.kept.any():
        raise ValueError(
            f"No marker passes the filters: of {panel.shape[1]:,}, there are {screened.describe()}."
        )
    return dataclasses.replace(panel._at(columns=np.flatnonzero(screened.kept)), autosomes=autosomes)


@documented(PANEL, FILTERS)
def filter_markers(
    panel: Genotypes,
    min_frequency: float = 0.01,
    min_call_rate: float = 0.95,
    *,
    autosomes: int | None = None,
    like: Array | None = None,
    progress: bool = True,
) -> Genotypes:
    """The markers on autosomes that are common and well called, as PLINK's `--maf` and `--geno` choose them.

    Everybody counts toward a frequency, as with `--nonfounders`.

    Examples:
        >>> import hdlss
        >>> panel = hdlss.open_plink(hdlss.datasets.write_genotypes("panel", 120, 3000, rng=0).path)
        >>> hdlss.genotypes.filter_markers(panel).shape
        (120, 2849)

    References:
        Chang et al. (2015), GigaScience 4, doi:10.1186/s13742-015-0047-8.
    """
    autosomes = autosomes_of(panel, autosomes)
    screened = screen_markers(panel, min_frequency, min_call_rate, autosomes, like, progress)
    return passing(panel, screened, autosomes)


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
    with opened_panel(panel, like, progress) as storage:
        rates = 1 - count_alleles(storage).gaps / panel.shape[1]
    if rates.max() < min_call_rate - _ROUNDING:
        raise ValueError(f"Nobody reaches min_call_rate={min_call_rate}; the best has {rates.max():.3g}.")
    return panel.select(rates >= min_call_rate - _ROUNDING)
