"""Doubts about a test that its design alone can raise. The sweep of levels has set the constants."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._errors import warn
from ...warnings import ApproximationWarning, LowPowerWarning, SmallGroupWarning
from .layout import Layout
from .question import Effect
from .units import Samples

# With no more features than these, a small group's noise is not known well enough for the test to hold.
_FEW_FOR_SIGN_FLIPS = 10
_FEW_FOR_MODERATION = 30
_FEW_RESIDUALS = 20  # in a group, over all the features: so few cannot show that it is twice as spread


class _Group(NamedTuple):
    label: Any
    size: int  # in units
    largest_rival: int  # the size of the largest group that it is compared with


def _smallest_group(groupings: Sequence[list[Any]], units: Samples) -> _Group | None:
    """Return the group that is seen in the fewest units. The label None is outside every group."""
    smallest = []
    for labels in groupings:
        members: dict[Any, set[int]] = {}
        for label, unit in zip(labels, units.codes.tolist(), strict=True):
            if label is not None:
                members.setdefault(label, set()).add(unit)
        sizes = {label: len(own) for label, own in members.items()}
        label = min(sizes, key=sizes.__getitem__)
        smallest.append(_Group(label, sizes[label], max(sizes.values())))
    return min(smallest, key=lambda group: group.size, default=None)


def _warn_of_unknown_noise(group: _Group, units: Samples, n_features: int, kind: str = "") -> None:
    noun = units.noun if group.size > 1 else units.noun.removesuffix("s")
    warn(
        SmallGroupWarning,
        f"Group {group.label!r} has only {group.size} {noun}, whose noise cannot be judged from "
        f"{n_features} {kind}feature{'s' * (n_features > 1)}, so p-values may be too small. Add {units.noun} "
        "to it, or confirm any finding in new ones.",
    )


def _unit_degrees(layout: Layout) -> int:
    """Return the degrees of freedom that the covariates leave between the units."""
    sums = np.zeros((layout.units.count, layout.effect.null.shape[1]))
    np.add.at(sums, layout.units.codes, layout.effect.null)
    return round(layout.units.count - np.sum(sums**2 / np.bincount(layout.units.codes)[:, None]))


def warn_of_small_design(layout: Layout, n_features: int) -> None:
    """For a test by sign flips, of a whole effect or of a set with this many features."""
    units = layout.units
    group = _smallest_group(layout.effect.labels, units)
    if group is not None and group.size == 2:
        warn(
            LowPowerWarning,
            f"Group {group.label!r} has only 2 {units.noun}, so the test has little power to tell its mean "
            f"from their noise. Add {units.noun} to it, or use feature_tests with moderate=True.",
        )
    if group is not None and group.size == 3 < group.largest_rival and n_features <= _FEW_FOR_SIGN_FLIPS:
        _warn_of_unknown_noise(group, units, n_features)

    # The residuals' products must outnumber the units' own noise levels by half.
    degrees = _unit_degrees(layout)
    if layout.effect.null.shape[1] > 1 and degrees * (degrees + 1) / 2 < 1.5 * units.count:
        warn(
            ApproximationWarning,
            f"The covariates leave the {units.count} {units.noun} only {degrees} degrees of freedom, too few "
            f"to tell their noise from an effect, so the p-value may be too small. Use fewer covariates, or "
            f"add {units.noun}.",
        )


def warn_if_outnumbered(groupings: Sequence[list[Any]], units: Samples, n_features: int) -> None:
    """For a test that pools the groups' noise, which fails if a small group is the noisy one."""
    group = _smallest_group(groupings, units)
    if group is None or group.largest_rival < 2 * group.size:
        return
    if (group.size - 1) * n_features <= _FEW_RESIDUALS:
        _warn_of_unknown_noise(group, units, n_features)


def warn_of_group_of_two(effect: Effect, units: Samples, count_features: Callable[[], float]) -> None:
    """For a moderated test. `count_features` gives the number of independent features, if it is needed."""
    group = _smallest_group(effect.labels, units)
    if group is None or group.size > 2:
        return
    n_features = round(count_features())
    if n_features <= _FEW_FOR_MODERATION:
        _warn_of_unknown_noise(group, units, n_features, "effectively independent ")
