"""Simulate one study of a design."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import hdlss
from hdlss_backends.tuned.packed import codes_of_counts, pack

from .designs import Design


class Study(NamedTuple):
    values: np.ndarray  # (n, d), complete and in float64
    groups: np.ndarray
    subjects: np.ndarray | None
    covariates: dict[str, np.ndarray] | None
    precisions: np.ndarray  # the inverse of each sample's true noise variance
    responds: np.ndarray  # (d,): which features the groups move


@functools.cache
def _real_residuals() -> np.ndarray:
    """The B-cell leukaemias, each gene about its mean, in units of the typical gene's spread."""
    values = hdlss.datasets.load_leukemia().X[:95].astype(float)
    return (values - values.mean(axis=0)) / np.median(values.std(axis=0))


def _cluster_centres(rng: np.random.Generator, n_features: int, n_rows: int) -> np.ndarray:
    """Each row's centre, among two to six that are equally likely and have the mean zero."""
    centres = rng.normal(0, 2, (rng.integers(2, 7), n_features))
    return (centres - centres.mean(axis=0))[rng.integers(len(centres), size=n_rows)]


def noise_rows(design: Design, rng: np.random.Generator, n_rows: int) -> np.ndarray:
    """Independent rows of mean zero from one population, which is itself drawn anew."""
    shape = (n_rows, design.n_features)
    if design.noise == "real":
        real = _real_residuals()
        rows = rng.choice(len(real), n_rows, replace=False)
        return real[np.ix_(rows, rng.choice(real.shape[1], design.n_features, replace=False))]
    if design.noise == "heavy tails":
        return rng.standard_t(4, shape) / np.sqrt(2)
    if design.noise == "skewed":
        return rng.exponential(size=shape) - 1
    noise = rng.standard_normal(shape)
    if design.noise == "clusters":
        return noise + _cluster_centres(rng, design.n_features, n_rows)
    if design.noise == "uneven features":
        return noise * np.exp(rng.normal(0, 0.5, design.n_features))
    if design.noise == "shared factors":
        return noise + rng.standard_normal((n_rows, 3)) @ rng.normal(0, 0.6, (3, design.n_features))
    return noise


def spreads_of(design: Design, rng: np.random.Generator, groups: np.ndarray) -> np.ndarray:
    """The standard deviation of each sample's noise."""
    if design.noise == "unequal groups":
        # The same groups are the noisy ones in every study of the design.
        return 2 ** np.random.default_rng(design.seed).uniform(0, 1.3, len(design.sizes))[groups]
    if design.noise == "unequal samples" or design.weights == "given":
        return np.exp(rng.normal(0, 0.35, len(groups)))
    return np.ones(len(groups))


def _covariates(design: Design, groups: np.ndarray) -> dict[str, np.ndarray] | None:
    """They are fixed for the design. A quantity follows the groups in part."""
    rng = np.random.default_rng(design.seed + 1)
    place_in_group = np.array([np.sum(groups[:row] == group) for row, group in enumerate(groups)])
    age = rng.normal(size=len(groups)) + 0.5 * groups
    batch = np.char.add("batch ", (place_in_group % 2).astype(str))
    return {
        None: None,
        "quantity": {"age": age},
        "batches": {"batch": batch},
        "several": {"age": age, "batch": batch, "size": rng.normal(size=len(groups))},
        "blocks": {"block": np.char.add("block ", place_in_group.astype(str))},
    }[design.covariates]


def _effects_of(covariates: dict[str, np.ndarray] | None, rng: np.random.Generator, width: int) -> np.ndarray:
    """What the covariates add to each feature."""
    total = np.zeros((1, width))
    for column in (covariates or {}).values():
        regressors = column[:, None] if column.dtype.kind == "f" else column[:, None] == np.unique(column)
        total = total + regressors @ rng.standard_normal((regressors.shape[1], width))
    return total


def simulate(design: Design, rng: np.random.Generator) -> Study:
    n_units, n_features = sum(design.sizes), design.n_features
    unit_of_sample = np.repeat(np.arange(n_units), design.repeats or 1)
    groups = np.repeat(np.arange(len(design.sizes)), design.sizes)[unit_of_sample]

    if design.repeats is None and design.noise == "clusters" and design.own_clusters:
        noise = np.vstack([noise_rows(design, rng, size) for size in design.sizes])
    elif design.repeats is None:
        noise = noise_rows(design, rng, n_units)
    else:
        rows = noise_rows(design, rng, n_units + design.n_samples)
        of_subject = np.random.default_rng(design.seed + 2).uniform(0.2, 0.8)
        noise = np.sqrt(of_subject) * rows[unit_of_sample] + np.sqrt(1 - of_subject) * rows[n_units:]
    spreads = spreads_of(design, rng, groups)

    # The second group moves, so that a contrast of the first two sees it.
    responds = np.arange(n_features) < round(design.responding * n_features)
    shifts = design.shift * responds * rng.choice([-1, 1], n_features)
    means = rng.normal(0, 2, n_features) + np.outer(groups == 1, shifts)
    if design.contrast:  # the groups outside the contrast may differ
        means = means + np.outer(groups > 1, rng.standard_normal(n_features))

    covariates = _covariates(design, groups)
    values = means + _effects_of(covariates, rng, n_features) + spreads[:, None] * noise
    subjects = None if design.repeats is None else np.char.add("subject ", unit_of_sample.astype(str))
    return Study(values, groups, subjects, covariates, spreads**-2, responds)


def as_stored(design: Design, values: np.ndarray, rng: np.random.Generator) -> object:
    """The values as the method gets them: as read counts, or with gaps, in the design's type."""
    if design.counts:
        depths = rng.uniform(0.5, 2, (len(values), 1))
        depths[: sum((design.repeats or [1] * len(values))[: design.sizes[0]])] *= design.depth
        levels = rng.normal(5, 1.2, design.n_features)
        return hdlss.from_counts(rng.poisson(depths * np.exp(levels + 0.3 * values)))
    gaps = rng.random(values.shape) < design.gaps
    gaps[gaps.all(axis=1)] = False  # a sample with nothing at all would only be refused
    return np.where(gaps, np.nan, values).astype(design.dtype)


def as_panel(stem: Path, counts: np.ndarray, chromosomes: Any = None) -> hdlss.Genotypes:
    """Write allele counts, with -1 for a gap, as a PLINK data set of unlinked markers, and open it."""
    stem.with_suffix(".bed").write_bytes(b"\x6c\x1b\x01" + pack(codes_of_counts(counts.T)).tobytes())
    chromosomes = ["1"] * counts.shape[1] if chromosomes is None else chromosomes
    markers = (f"{name} m{index} 0 {1 + 600_000 * index} A G\n" for index, name in enumerate(chromosomes))
    stem.with_suffix(".bim").write_text("".join(markers))
    people = (f"0 {stem.name}{index} 0 0 0 -9\n" for index in range(len(counts)))
    stem.with_suffix(".fam").write_text("".join(people))
    return hdlss.open_plink(stem)
