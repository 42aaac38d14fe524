"""A look at the samples before any analysis."""

from dataclasses import dataclass, field
from typing import Any, Unpack

import numpy as np

from hdlss_backends import Array, record, to_host

from .._docstrings import documented
from .._labels import tables
from .._linalg.vectors import diagonal, epsilon, first_true_index, look_up, median, positions, zero_unless
from .._matrix import CentredMatrix, Needs, centred
from .._matrix.levels import noise_levels, precise_for_noise
from .._names.names import Labels, Names
from .._options import DataOptions
from .._results import STATIC, Summarised
from .._samples.noise import LEAST_FREEDOM

_NORMAL_MAD = 0.6745
# Real levels spread widely, so an outlier must be both noisy and far out.
_NOISY, _FAR_OUT = 1.5, 3.5
# A squared distance, over the usual one from a sample to its nearest neighbour.
_DUPLICATE = 0.01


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

    def sample_table(self, *, as_given: bool = False) -> Any:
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
        names, levels, shares = (
            Names(self.sample_names),
            to_host(self.noise_level),
            to_host(self.missing_share),
        )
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


def first_copies(data: CentredMatrix) -> Array:
    """For each sample the first earlier one that is nearly the same, or -1."""
    xp, model = data.xp, data.model.changed(weights=None)
    gram = data.backend.stop_gradient(data.unweighted_gram())
    sizes = diagonal(gram)[..., :, None] + diagonal(gram)[..., None, :]
    free, index = model.freedom > LEAST_FREEDOM, positions(data.n_samples, gram)
    distances = xp.where((index[:, None] != index) & free[:, None] & free, xp.abs(sizes - 2 * gram), xp.inf)
    # The third neighbour, so that a study in which every sample has copies still shows the usual distance.
    usual = median(xp.sort(distances, axis=-1)[..., min(2, data.n_samples - 2)], free)[..., None]
    level = 100 * epsilon(gram) * sizes
    if data.n_features >= data.n_samples:  # among few features, neighbours are close by chance
        level = xp.maximum(level, _DUPLICATE * zero_unless(xp.isfinite(usual), usual))
    first = first_true_index((distances <= level) & (index < index[:, None]))
    return xp.where(first < data.n_samples, first, -1)


@documented(missing="pairwise")
def diagnose(X: Any, **options: Unpack[DataOptions]) -> Diagnosis:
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
    with centred(X, options, Needs(defaults=(("missing", "pairwise"),), minds_gaps=False)) as given:
        given.require_samples(4, "A diagnosis")
        data = precise_for_noise(given.nearby())
        xp = data.xp
        levels = noise_levels(data)
        logs = xp.log(xp.clip(data.backend.stop_gradient(levels), epsilon(levels), None))
        deviations = logs - median(logs)
        outlier = (levels > _NOISY) & (deviations > _FAR_OUT * median(xp.abs(deviations)) / _NORMAL_MAD)
        observed, copies = data.observed_shares, first_copies(data)
        levels = xp.astype(levels, data.input_type, copy=True)
        missing = xp.zeros_like(levels) if observed is None else data.output(1 - observed)
        if (kept := data.study.kept) is not None:
            # Counted from one meanwhile, so that the zero of a dropped sample means no copy.
            copies = (
                data.among_all_samples(look_up(data.backend.asarray([-1, *kept], copies), copies + 1) + 1) - 1
            )
        levels, outlier, missing = map(data.among_all_samples, (levels, outlier, missing))
        return given.returned(Diagnosis(levels, outlier, copies, missing, data.all_samples.shown))
