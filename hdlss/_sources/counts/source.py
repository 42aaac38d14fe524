"""Read counts as logarithms of counts per million, made block by block."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdlss_backends import Array, DType, Partial, Task, backend_of

from ..._names.names import Labels, Names
from ..._types import Data
from ..readable import Readable
from ..request import Request, Wrapping
from ..specifics import Specifics
from ..storage import Report, Storage
from ..wrappers import Renamed, SomeColumns, WithSheet, Wrapper
from .depth import AtOneDepth, depth_follows

_PRIOR_COUNT = 2  # for a library of the mean size; edgeR's
_LOGARITHM_COST = 60


@dataclass(frozen=True, repr=False)
class Normalization:
    """What puts new samples on the scale of the counts that a fit was made from."""

    reference: tuple[float, ...]  # the counts of the sample that the others are compared with
    mean_log_factor: float
    mean_size: float
    has_given_sizes: bool = False  # Whether the user's library sizes replaced TMM.
    n_columns: int | None = None  # The width of counts that have no names, which new ones must have too.

    def __repr__(self) -> str:
        return f"Normalization(mean_size={self.mean_size:.4g})"


@dataclass(frozen=True)
class _LogCounts:
    sizes: tuple[float, ...]
    mean_size: float

    def __call__(self, block: Array, dtype: DType) -> Array:
        backend = backend_of(block)
        # (R1) (y + c) / (L + 2 c), with a prior count c in proportion to L.
        prior = _PRIOR_COUNT / self.mean_size
        per_read = backend.asarray([[1e6 / (1 + 2 * prior) / size] for size in self.sizes], block, dtype)
        return backend.xp.log2(backend.xp.astype(block, dtype) * per_read + 1e6 * prior / (1 + 2 * prior))


class _CountSpecifics(Specifics):
    def __init__(self, counts: "LogCounts") -> None:
        self._parts = counts.source, counts.sizes, counts.normalization, counts.depths
        self.normalization = counts.normalization

    def remembered(self) -> dict[str, Any]:
        return {"normalization": self.normalization}

    def for_test(self, rows: list[int], tested: np.ndarray) -> Storage | None:
        _, sizes, normalization, depths = self._parts
        priors = _PRIOR_COUNT * sizes / normalization.mean_size
        if not depth_follows(np.array(normalization.reference), depths[rows], priors[rows], tested):
            return None
        # A sample outside the test must not set the depth. It only needs a finite value.
        thinned = np.maximum(sizes, sizes[rows].min())
        return LogCounts(*self._parts, step=AtOneDepth(tuple(thinned.tolist()), _PRIOR_COUNT))


class LogCounts(Wrapper):
    """`sizes` scale the counts. `depths` are the samples' reads, which set how noisy the counts are."""

    def __init__(
        self,
        source: Storage,
        sizes: np.ndarray,
        normalization: Normalization,
        depths: np.ndarray,
        step: AtOneDepth | None = None,
    ) -> None:
        super().__init__(source)
        self.sizes = sizes
        self.depths = depths
        self.normalization = normalization
        self._step = step or _LogCounts(tuple(sizes.tolist()), normalization.mean_size)
        self.specifics = _CountSpecifics(self)
        self.may_hold_codes = False
        self.reading_cost = source.reading_cost + _LOGARITHM_COST

    def partials(self, task: Task, columns: np.ndarray | None, report: Report) -> Iterator[Partial]:
        return self.source.partials(task.after(self._step), columns, report)


class Counts(Readable):
    """What `from_counts` returns: log2 counts per million, to pass in place of `X`.

    `np.asarray(counts)`, `counts[rows]` and `counts.to_frame()` give the values.

    Attributes:
        shape: The numbers of samples and of features that are kept.
        library_sizes: Each sample's total over the kept features, times its TMM factor; or as given.
        sample_names: A tuple of names, or None.
        feature_names: Of the kept features; their positions, if the counts have no names.
        kept: Which columns of the counts those are, as a mask.
        dropped: The names of the others.
        sheet: The samples' table, if the counts came with one. Its columns can be named in any later call.
    """

    _depths: np.ndarray | None = None  # Counts that were pickled without these use their library sizes.
    sheet: Any = None
    _layer: str | None = None

    def __init__(
        self,
        counts: Any,
        samples: Names,
        features: Labels,
        kept: np.ndarray,
        sizes: np.ndarray,
        normalization: Normalization,
        depths: np.ndarray,
        sheet: Any = None,
        layer: str | None = None,
    ) -> None:
        self.sheet = sheet
        self._layer = layer
        self._depths = depths
        self._counts = counts
        self._samples = samples
        self._features = Names(features)
        self.kept = kept
        self.library_sizes = sizes
        self._normalization = normalization
        self.sample_names = samples.shown
        self.shape = (len(sizes), int(kept.sum()))
        self.feature_names = self._features.some(np.flatnonzero(kept).tolist()).shown
        self.dropped = self._features.some(np.flatnonzero(~kept).tolist()).shown

    def __repr__(self) -> str:
        return (
            f"Counts({self.shape[0]:,} samples x {self.shape[1]:,} features; "
            f"{len(self.kept) - self.shape[1]:,} dropped; library sizes {self.library_sizes.min():,.0f} to "
            f"{self.library_sizes.max():,.0f})"
        )


def is_counts(X: Data) -> bool:
    return isinstance(X, Counts)


def open_counts(X: Counts, request: Request) -> Wrapping:
    def wrap(raw: Storage) -> Storage:
        raw = WithSheet(Renamed(raw, X._samples, X._features), X.sheet)
        # New samples keep every feature, since a fit may use one that is rare in them.
        kept = raw if request.new_samples or X.kept.all() else SomeColumns(raw, np.flatnonzero(X.kept))
        depths = X.library_sizes if X._depths is None else X._depths
        return LogCounts(kept, X.library_sizes, X._normalization, depths)

    return Wrapping(X._counts, wrap, X._layer)
