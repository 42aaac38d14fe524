"""What a first pass is asked for, and the cheaper ways in which it may get there."""

import math
from typing import Literal, NamedTuple

import numpy as np

from .._samples.model import SampleModel
from .._sources.storage import Storage
from .._types import Missing, Standardize
from .scan import MOST_EXPLAINED

# A shortcut saves a few operations on each entry, and adds an n x n step. It pays between these sizes.
_SHORTCUT_ENTRIES = 2**22
_SHORTCUT_SAMPLES = 1024

# What the products may take in place of the residuals. "shifted" is a block less its first row, and "raw" the
# block as it is. "quick" is the first with standardising, gaps or variances, for one problem on the host.
Shortcut = Literal["quick", "shifted", "raw"]


class Scan(NamedTuple):
    """What a first pass is asked for."""

    standardize: Standardize
    missing: Missing
    gram: bool
    variances: bool
    allows_constant: bool = False

    def with_gram(self) -> "Scan":
        return Scan(self.standardize, self.missing, True, self.variances, self.allows_constant)


def takes_shortcuts(storage: Storage) -> bool:
    """Shortcuts branch on values, so they need an array that can be read and has no gradient."""
    backend = storage.backend
    is_eager = backend.on_cpu(storage.like) or backend.on_accelerator(storage.like)
    return is_eager and not backend.tracks_gradient(storage.like)


def _has_small_means(storage: Storage) -> bool:
    """Return whether a few scattered entries suggest that centring would cancel few digits."""
    some = storage.scattered_entries()
    if some is None:
        return False
    variance = np.var(some, axis=-2, dtype=float).sum(axis=-1)
    mean_square = np.mean(np.square(some, dtype=float), axis=-2).sum(axis=-1)
    return bool(np.all(variance > 1.5 * (1 - MOST_EXPLAINED) * mean_square))


def choose_shortcut(storage: Storage, model: SampleModel, request: Scan) -> Shortcut | None:
    """Return the cheapest form of the first pass that serves the request, or None for the plain one."""
    if math.prod(storage.shape) < _SHORTCUT_ENTRIES or not (model.has_intercept and takes_shortcuts(storage)):
        return None
    on_cpu = storage.backend.on_cpu(storage.like)
    has_few_samples = model.n_samples <= _SHORTCUT_SAMPLES
    only_centres = request.missing == "raise" and not request.standardize

    is_one_plain_problem = on_cpu and model.is_plain and len(storage.shape) == 2
    asks_for_more = not only_centres or request.variances
    if is_one_plain_problem and asks_for_more and has_few_samples and request.standardize != "binomial":
        return "quick"

    # The other shortcuts give either the Gram matrix or the features' squares, and not both.
    is_cheap = not request.gram or (has_few_samples and not request.variances)
    if not (only_centres and model.root is None and is_cheap):
        return None
    if on_cpu:
        return "shifted"  # In cache, the subtraction is nearly free.
    if not request.gram:
        return None
    return "raw" if _has_small_means(storage) else "shifted"
