"""A look at the samples before any analysis."""

from dataclasses import dataclass, field
from typing import Any, Unpack

import numpy as np

from hdlss_backends import Array, Block, Partial, dense, marks, record, to_host

from .._docstrings import documented
from .._labels import tables
from .._linalg.vectors import epsilon, inner_products, look_up, median
from .._matrix import CentredMatrix, Needs, opened, read, sample_space
from .._matrix.levels import precise_for_noise
from .._names.names import Labels, Names
from .._options import DataOptions
from .._results import STATIC, Summarised
from .._samples.levels import first_copies, noise_levels
from .._samples.space import SampleSpace
from .._types import Data, Frame

_NORMAL_MAD = 0.6745
# Real levels spread widely, so an outlier must be both noisy and far out.
_NOISY, _FAR_OUT = 1.5, 3.5


@record
@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Summarised):
    """What `diagnose` found. Printing it gives a summary.

    Attributes:
        noise_level: Each sample's noise variance (..., n), over that of the median sample.
        outlier: Whether the level is above 1.5, and its logarithm 3.5 robust standard deviations too high.
        duplicate_of: The position (..., n) of the first earlier sample that is nearly the same, or -1.
        missing_share: The share (..., n) of each sample's features that is absent.
        sample_names: A tuple of n names, or None.
    """

    noise_level: Array
    outlier: Array
    duplicate_of: Array
    missing_share: Array
    sample_names: Labels | None = field(metadata=STATIC)

    @property
    def _stack(self) -> tuple[int, ...]:
        return tuple(self.noise_level.shape[:-1])

    @property
    def duplicates(self) -> list[Any]:
        """Pairs of positions; each later copy is paired with the first. A stack gives nested lists."""
        if self._stack:
            return [self[index].duplicates for index in range(self._stack[0])]
        return [(first, row) for row, first in enumerate(to_host(self.duplicate_of).tolist()) if first >= 0]

    def sample_table(self, *, as_given: bool = False) -> Frame:
        """A pandas frame, indexed by the samples' names."""
        self._require_one("A table holds")
        names = self.sample_names or range(self.noise_level.shape[-1])
        originals = np.array(
            [None if row < 0 else names[row] for row in to_host(self.duplicate_of).tolist()], object
        )
        columns = {
            "noise_level": self.noise_level,
            "outlier": self.outlier,
            "missing_share": self.missing_share,
        }
        return tables.table(
            {**columns, "duplicate_of": originals}, self.sample_names, "sample", None, as_given
        )

    def _findings(self) -> list[tuple[str, str]]:
        names = Names(self.sample_names)
        levels = to_host(self.noise_level)
        shares = to_host(self.missing_share)
        outliers = sorted(np.flatnonzero(to_host(self.outlier)).tolist(), key=lambda row: -levels[row])
        pairs = [" and ".join(names.describe([row]) for row in pair) for pair in self.duplicates[:5]]
        more = f" and {len(self.duplicates) - 5} more" if len(self.duplicates) > 5 else ""
        worst = names.describe([int(shares.argmax())])
        return [
            ("Samples", f"{len(levels)}"),
            ("Noise levels", f"{levels.min():.2f} to {levels.max():.2f} times the median"),
            ("Outliers", f"{names.describe(outliers)}; consider weights='auto'" if outliers else "none"),
            ("Duplicates", f"{'; '.join(pairs)}{more}; keep one of each" if pairs else "none"),
            (
                "Missing",
                f"{shares.mean():.2%}, and at most {shares.max():.2%}, in {worst}"
                if shares.any()
                else "none",
            ),
        ]


def _common_squares(block: Block) -> Partial:
    values = dense(block)
    observed = dense(marks(block, "observed"))
    squares = inner_products(values * values, observed)
    totals = {"squares": squares + squares.mT - 2 * inner_products(values, values)}
    return Partial({**totals, "common": inner_products(observed, observed)}, {})


def _distances_on_common_features(data: CentredMatrix) -> Array:
    """Pairwise products give no true distances: a sample's own is over other features than a pair's."""
    found = data.for_each_centred(_common_squares, {}, is_square=True)
    return found["squares"] * data.n_features / found["common"]


def _diagnose(space: SampleSpace, distances: Array | None) -> Diagnosis:
    """An outlier has a high noise level, whose logarithm is also many robust deviations above the median."""
    xp = space.xp
    levels = noise_levels(space)
    logs = xp.log(xp.clip(space.backend.stop_gradient(levels), epsilon(levels), None))
    deviations = logs - median(logs)
    robust_spread = median(xp.abs(deviations)) / _NORMAL_MAD
    is_outlier = (levels > _NOISY) & (deviations > _FAR_OUT * robust_spread)

    copies = first_copies(space, None if distances is None else space.beside(distances))
    if space.study.kept is not None:
        # Rows are counted from one meanwhile, so that the zero of a dropped sample means no copy.
        rows = space.backend.asarray([0, *(row + 1 for row in space.study.kept)], copies)
        copies = space.among_all_samples(look_up(rows, copies + 1)) - 1

    levels = xp.astype(levels, space.input_type, copy=True)  # Prepared data keeps the original.
    observed = space.observed_shares
    missing_share = xp.zeros_like(levels) if observed is None else space.output(1 - observed)
    return Diagnosis(
        noise_level=space.among_all_samples(levels),
        outlier=space.among_all_samples(is_outlier),
        duplicate_of=copies,
        missing_share=space.among_all_samples(missing_share),
        sample_names=space.all_samples.shown,
    )


@documented(missing="pairwise")
def diagnose(X: Data, **options: Unpack[DataOptions]) -> Diagnosis:
    """Each sample's noise level and missing share, and the outliers and duplicates among them.

    A sample's noise is what the other samples cannot predict of it. Samples of weight 0 are left out,
    and reported with level 0.

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.make_block_spikes(rng=0).X  # eigenvalues 257 and 65
        >>> X[5] *= 2
        >>> print(hdlss.diagnose(X).outlier.nonzero()[0])
        [5]

    References:
        Ritchie et al. (2006), BMC Bioinformatics 7, doi:10.1186/1471-2105-7-261, weigh arrays likewise.
    """
    with opened(X, options, Needs(purpose="diagnosis")) as data:
        data.cohort.require_samples(4, "A diagnosis")
        data = precise_for_noise(read(data, gram=True))
        distances = _distances_on_common_features(data) if data.is_pairwise else None
        return sample_space(data).apply(_diagnose, distances)
