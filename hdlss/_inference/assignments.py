"""The relabellings of a permutation test. They are made on the host, so all backends get the same ones."""

import itertools
import math
from collections.abc import Iterator

import numpy as np


def count_assignments(codes: np.ndarray, strata: np.ndarray) -> int:
    """The number of distinct ways to rearrange the labels within strata."""
    arrangements = math.prod(math.factorial(size) for size in np.bincount(strata))
    cells = np.unique(np.stack([strata, codes]), axis=1, return_counts=True)[1]
    return arrangements // math.prod(math.factorial(size) for size in cells)


def _advance(labels: list[int]) -> bool:
    """Step to the next arrangement in dictionary order; after the last, wrap around and return False."""
    pivot = len(labels) - 2
    while pivot >= 0 and labels[pivot] >= labels[pivot + 1]:
        pivot -= 1
    if pivot >= 0:
        larger = max(index for index in range(pivot + 1, len(labels)) if labels[index] > labels[pivot])
        labels[pivot], labels[larger] = labels[larger], labels[pivot]
    labels[pivot + 1 :] = reversed(labels[pivot + 1 :])
    return pivot >= 0


def all_assignments(codes: np.ndarray, strata: np.ndarray, at_once: int) -> Iterator[np.ndarray]:
    """Every distinct assignment once, in arrays of at most `at_once` rows."""
    restore = np.argsort(np.argsort(strata, kind="stable"))
    wheels = [sorted(codes[strata == stratum].tolist()) for stratum in range(strata.max() + 1)]

    def rows() -> Iterator[list[int]]:
        yield list(itertools.chain(*wheels))
        while any(_advance(wheel) for wheel in wheels):  # an odometer, with one wheel for each stratum
            yield list(itertools.chain(*wheels))

    remaining = rows()
    while some := list(itertools.islice(remaining, at_once)):
        yield np.array(some)[:, restore]


def random_assignments(
    codes: np.ndarray, strata: np.ndarray, count: int, at_once: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """`count` random assignments. The sequence does not depend on `at_once`."""
    restore = np.argsort(np.argsort(strata, kind="stable"))
    for start in range(0, count, at_once):
        shape = (min(at_once, count - start), len(codes))
        if strata.any():
            yield codes[np.argsort(strata + rng.random(shape) / 2, axis=1)][:, restore]
        else:
            rows = np.tile(codes, (shape[0], 1))
            yield rng.permuted(rows, axis=1, out=rows)
