"""Components that one or two samples make up."""

import math

import numpy as np

from hdlss_backends import Array, backend_of, to_host

from .._conditions import happens, in_problem
from .._errors import warn
from .._linalg.vectors import first_true_index, positions, squared_norms, zero_unless
from .._samples.cohort import Cohort
from ..warnings import DominantSampleWarning

# On sound real data one sample holds up to 0.42 of a leading component, and two hold up to 0.45.
_ONE, _TWO = 0.5, 0.7
_CHANCE = 0.004  # of a warning on normal scores, which leaves room for heavier tails within 2 %


def _limits(n_samples: int, degrees: int, count: int) -> tuple[float, float]:
    """Raised for few samples, to shares that normal scores seldom reach. Those shares follow beta laws."""
    if degrees < 3:
        return 1.0, 1.0
    power = (degrees - 1) / 2
    one = 1 - (_CHANCE * math.sqrt(math.pi * power / 2) / (n_samples * count)) ** (1 / power)
    two = 1 - (_CHANCE / (n_samples * (n_samples - 1) / 2 * count)) ** (2 / (degrees - 2))
    return max(_ONE, one), max(_TWO, two)


def dominated_components(cohort: Cohort, scores: Array) -> Array:
    """Return which components (..., m) one or two samples make up, and warn with their names."""
    xp = backend_of(scores).xp
    scores = backend_of(scores).stop_gradient(scores)
    shares = scores**2 / squared_norms(scores)
    first = xp.max(shares, axis=-1, keepdims=True)
    is_first = positions(cohort.n_samples, shares) == first_true_index(shares == first)[..., None]
    second = xp.max(zero_unless(~is_first, shares), axis=-1)
    one, two = _limits(cohort.n_samples, cohort.degrees, math.prod(scores.shape[:-1]))
    # Over the most that centring lets one sample hold.
    alone = first[..., 0] > max(_ONE, one * (1 - 1 / cohort.n_samples))
    dominated = (alone & (one < 1)) | (first[..., 0] + second > two)
    if happens(dominated):
        found = to_host(shares)
        parts = []
        for place in map(tuple, np.argwhere(to_host(dominated))[:3]):
            rows = np.argsort(-found[place])[: 1 if to_host(alone)[place] else 2]
            parts.append(
                f"{cohort.describe_rows(rows.tolist())} make{'s' * (len(rows) == 1)} up "
                f"{found[place][rows].sum():.0%} of component "
                f"{place[-1]}{in_problem(tuple(map(int, place[:-1])))}"
            )
        warn(
            DominantSampleWarning,
            f"In X, {'; '.join(parts)}. Such a component describes those samples, and new samples are not "
            "corrected along it. See hdlss.diagnose(X), and pass weights='auto' or weight 0 for them.",
        )
    return dominated
