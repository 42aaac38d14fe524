"""What its design alone says of a test by sign flips. The sweep of levels has set the constants."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._errors import warn
from ...warnings import InestimableWarning, LowPowerWarning
from .layout import Layout
from .units import Samples

# With no more features than these, a small group's noise is not known well enough for the test to hold.
FEW_FOR_SIGN_FLIPS = 10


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


def _unit_degrees(layout: Layout) -> int:
    """Return the degrees of freedom that the covariates leave between the units."""
    sums = np.zeros((layout.units.count, layout.effect.null.shape[1]))
    np.add.at(sums, layout.units.codes, layout.effect.null)
    return round(layout.units.count - np.sum(sums**2 / np.bincount(layout.units.codes)[:, None]))


def _why_untestable(layout: Layout, group: _Group | None, n_features: int) -> str | None:
    units = layout.units
    if group is not None and group.size == 3 < group.largest_rival and n_features <= FEW_FOR_SIGN_FLIPS:
        return (
            f"Group {group.label!r} has only 3 {units.noun}, whose noise cannot be judged from "
            f"{FEW_FOR_SIGN_FLIPS} features or fewer. Add {units.noun} to it, or use feature_tests."
        )
    # The residuals' products must outnumber the units' own noise levels by half.
    degrees = _unit_degrees(layout)
    if layout.effect.null.shape[1] > 1 and degrees * (degrees + 1) / 2 < 1.5 * units.count:
        return (
            f"The covariates leave the {units.count} {units.noun} only {degrees} degrees of freedom, too few "
            f"to tell their noise from an effect. Use fewer covariates, or add {units.noun}."
        )
    return None


def can_flip(layout: Layout, n_features: int) -> bool:
    """Return whether sign flips give a valid p-value with so many features, and say so if they do not."""
    units = layout.units
    group = _smallest_group(layout.effect.labels, units)
    cause = _why_untestable(layout, group, n_features)
    if cause:
        warn(InestimableWarning, f"A p-value is NaN. {cause}")
    elif group is not None and group.size == 2:
        warn(
            LowPowerWarning,
            f"Group {group.label!r} has only 2 {units.noun}, so the test has little power to tell its mean "
            f"from their noise. Add {units.noun} to it, or use feature_tests with moderate=True.",
        )
    return cause is None
