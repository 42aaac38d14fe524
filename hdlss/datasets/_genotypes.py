"""Simulated genotypes with what real files have: populations, linkage, an inversion, relatives and an X."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hdlss_backends.tuned.packed import codes_of_counts, pack

from .._errors import check_integer
from .._random import generator
from .._types import Seed

_AUTOSOMES, _BLOCK, _SPACING = 10, 4, 20_000  # markers are linked in blocks, and lie so many bases apart
_X_SHARE, _INVERTED_SHARE, _CHILDREN_SHARE, _GAP_SHARE = 0.05, 0.05, 0.05, 0.002
_COPYING = 0.8  # the chance that a marker repeats the first of its block
_INVERSION = 0.45  # the chance that it shows the inversion: weak enough linkage for clumping to leave it
_FAR, _CLOSE = 0.05, 0.006  # the drift of each continent, and of the populations within one


class SimulatedPanel(NamedTuple):
    """What `write_genotypes` returns.

    Attributes:
        path: The `.bed` file.
        populations: Each person's, from 0.
        inversion: Its chromosome, and its first and last position.
    """

    path: Path
    populations: np.ndarray
    inversion: tuple[str, int, int]


def _drifted(rng: np.random.Generator, frequencies: np.ndarray, drift: float) -> np.ndarray:
    return np.clip(rng.beta(frequencies * (1 / drift - 1), (1 - frequencies) * (1 / drift - 1)), 0.02, 0.98)


def write_genotypes(
    path: str | os.PathLike[str],
    n_people: int = 600,
    n_markers: int = 20_000,
    *,
    n_populations: int = 3,
    rng: Seed = None,
    species: int = 0,
) -> SimulatedPanel:
    """Write a simulated PLINK data set. Populations 0 and 1 are close, and the others are far apart.

    The last twentieth of the people are children of others, and the last twentieth of the markers is on X.

    Args:
        path: The files' name, without an ending.
        n_people: They belong to the populations in turn.
        n_markers: On ten autosomes and X.
        n_populations: At least 2.
        rng: A seed or a generator, for the people.
        species: A seed for the allele frequencies, which a panel and a later study should share.

    Examples:
        >>> import hdlss
        >>> hdlss.open_plink(hdlss.datasets.write_genotypes("panel", 120, 3000, rng=0).path)
        Genotypes(120 samples x 3,000 markers)

    References:
        Balding and Nichols (1995), Genetica 96, doi:10.1007/BF01441146.
    """
    n_populations = check_integer("n_populations", n_populations, 2)
    n_people = check_integer("n_people", n_people, 4 * n_populations)
    n_markers = check_integer("n_markers", n_markers, 200)
    rng = generator(rng)
    nature = np.random.default_rng(species)
    stem = os.fspath(path).removesuffix(".bed")
    n_autosomal = n_markers - int(_X_SHARE * n_markers)
    chromosomes = np.minimum(_AUTOSOMES * np.arange(n_markers) // n_autosomal, _AUTOSOMES)
    populations = np.arange(n_people) % n_populations
    is_male = rng.random(n_people) < 0.5
    children = np.arange(n_people - int(_CHILDREN_SHARE * n_people), n_people)
    # Each child has two parents of its own, from its own population.
    order = np.arange(len(children))
    mothers = order // n_populations * 2 * n_populations + populations[children]
    inverted = np.flatnonzero(chromosomes == 2)[: int(_INVERTED_SHARE * n_markers)]
    with open(f"{stem}.bed", "wb") as file:
        file.write(b"\x6c\x1b\x01")
        for chromosome in range(_AUTOSOMES + 1):
            count = np.count_nonzero(chromosomes == chromosome)
            continents = _drifted(nature, np.tile(nature.uniform(0.1, 0.9, count), (n_populations, 1)), _FAR)
            frequencies = _drifted(nature, continents[np.maximum(np.arange(n_populations), 1)], _CLOSE)
            shape = (2, n_people, count)
            copies = rng.random(shape, np.float32) < frequencies[populations].astype(np.float32)
            copies = np.where(
                rng.random(shape, np.float32) < _COPYING,
                copies[..., np.arange(count) // _BLOCK * _BLOCK],
                copies,
            )
            if chromosome == 2:
                shows = rng.random((2, n_people, len(inverted))) < _INVERSION
                part = copies[..., : len(inverted)]
                part[...] = np.where(shows, rng.random((2, n_people, 1)) < 0.4, part)
            for side, parents in enumerate((mothers, mothers + n_populations)):
                copies[side, children] = copies[rng.integers(2, size=len(children)), parents]
            if chromosome == _AUTOSOMES:
                copies[1, is_male] = copies[0, is_male]
            counts = copies.sum(axis=0, dtype=np.int8)
            counts[rng.random(shape[1:], np.float32) < _GAP_SHARE] = -1
            file.write(pack(codes_of_counts(counts.T)).tobytes())
    positions = _SPACING * (1 + np.arange(n_markers) - np.searchsorted(chromosomes, chromosomes))
    codes = [*map(str, range(1, _AUTOSOMES + 1)), "X"]
    name = Path(stem).name.replace(" ", "_")
    markers = zip(chromosomes, positions, strict=True)
    Path(f"{stem}.bim").write_text(
        "".join(f"{codes[c]}\trs{i}\t0\t{p}\tA\tG\n" for i, (c, p) in enumerate(markers))
    )
    people = (f"family{i}\t{name}{i}\t0\t0\t{2 - male}\t-9\n" for i, male in enumerate(is_male.astype(int)))
    Path(f"{stem}.fam").write_text("".join(people), "utf-8")
    return SimulatedPanel(
        Path(f"{stem}.bed"), populations, ("3", int(positions[inverted[0]]), int(positions[inverted[-1]]))
    )
