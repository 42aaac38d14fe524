"""The relabellings of a permutation test. They are made on the host, so all backends get the same ones."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

_MARGIN_BITS = (
    12  # Two keys of an assignment then tie with a chance below 2^-13, and keep their labels' order.
)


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
    """`count` random assignments. The sequence does not depend on `at_once`.

    Each sample gets a key that holds its stratum, then random bits, and last its label. Sorting the keys
    shuffles the labels within strata, several times as fast as a shuffle would.
    """
    n_samples = len(codes)
    label_bits, stratum_bits = (int(numbers.max()).bit_length() for numbers in (codes, strata))
    is_short = label_bits + stratum_bits + 2 * n_samples.bit_length() + _MARGIN_BITS <= 32
    kind: Any = np.uint32 if is_short else np.uint64
    bits = np.iinfo(kind).bits
    fixed = strata.astype(kind) << kind(bits - max(1, stratum_bits)) | codes.astype(kind)
    is_random = kind(2 ** (bits - stratum_bits) - 2**label_bits)
    restore = np.argsort(np.argsort(strata, kind="stable"))
    for start in range(0, count, at_once):
        words = rng.integers(
            2**64, size=(min(at_once, count - start), -(-n_samples * bits // 64)), dtype=np.uint64
        )
        keys = words.view(kind)[:, :n_samples]
        keys &= is_random
        keys |= fixed
        keys.sort(axis=1)
        keys &= kind(2**label_bits - 1)
        labels = keys.astype(np.int8 if label_bits < 8 else np.int32)
        yield labels[:, restore] if stratum_bits else labels
