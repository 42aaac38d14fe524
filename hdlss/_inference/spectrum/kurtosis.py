"""The spread of an eigenvalue whose scores are not normal: Ishii, Yata and Aoshima, Proposition 1."""

import functools
import math

from hdlss_backends import Array

from ..._conditions import first_true, happens, in_problem
from ..._errors import warn
from ..._linalg.pivots import Bounds
from ..._samples.space import SampleSpace
from ...warnings import HeavyTailsWarning

_NORMAL_POINT = 2.326  # at 1 %
# Below this kurtosis, a 95 % chi-squared interval still covers 92 %.
_HARMLESS = 3.5


def score_kurtosis(space: SampleSpace, component: int) -> Array:
    xp = space.xp
    scores = space.eigenpairs(component + 1).vectors[..., component, :]
    return space.n_samples * xp.sum(scores**4, axis=-1)


@functools.lru_cache(maxsize=64)
def _student_point(degrees: int, level: float) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(degrees, (1 + level) / 2))


def kurtosis_bounds(space: SampleSpace, component: int, level: float) -> Bounds:
    """Bounds for the estimated over the true eigenvalue."""
    xp = space.xp
    n = space.n_effective - component
    variance = (score_kurtosis(space, component) - 1 + 2 / n) / n
    half_width = _student_point(n - 1, level) * xp.sqrt(variance)
    # A sample that misses the tails understates both the eigenvalue and the kurtosis, so the interval
    # reaches further up. The factor was set by simulation, and tends to one.
    return Bounds(xp.exp(-half_width * (1 + 4 / math.sqrt(n))), xp.exp(half_width))


def _normal_limit(n: int) -> float:
    """The kurtosis that 1 % of normal samples exceed (Anscombe and Glynn 1983)."""
    mean = 3 * (n - 1) / (n + 1)
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    skewness = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9))
    skewness *= math.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    shape = 6 + 8 / skewness * (2 / skewness + math.sqrt(1 + 4 / skewness**2))
    root = 1 - 2 / (9 * shape) - _NORMAL_POINT * math.sqrt(2 / (9 * shape))
    return mean + math.sqrt(variance * (shape - 4) / 2) * ((1 - 2 / shape) / root**3 - 1)


def warn_if_heavy_tailed(space: SampleSpace, component: int) -> None:
    if space.n_effective < 8 or not space.readable:
        return
    kurtosis = score_kurtosis(space, component)[..., None]
    heavy = kurtosis > max(_HARMLESS, _normal_limit(space.n_effective))
    if happens(heavy):
        place = first_true(heavy)
        warn(
            HeavyTailsWarning,
            f"The scores{in_problem(place[:-1])} have a kurtosis of "
            f"{space.backend.to_host(kurtosis)[place]:.1f}, where normal ones have 3, so this interval may "
            "cover far less often than it says. Use method='kurtosis'.",
        )
