"""The samples on two components."""

from typing import Any

import numpy as np

from hdlss_backends import to_host

from .._decomposition.results import PCAResult
from .._errors import check_integer, check_number
from .._labels.columns import aligned
from .._labels.lookup import Samples
from .._matrix import open_new_samples
from .._matrix.fitted import with_layer_of
from .._names.names import as_list, listed
from .._types import Sheet
from ._legend import add_legend
from ._names import name_points
from ._samples import Cloud, Entry, draw_samples
from ._shared import Axes, axes_or_new, check_fit, shorten_ticks

_USUAL_LEVEL = 0.95
_REACH_OF_ARROWS = 0.8  # of the scores' own
_ROOM_FOR_NAMES = (1.8, 1.25)  # across and up, over an arrow's length


def _level(ellipses: bool | float) -> float | None:
    if isinstance(ellipses, bool):
        return _USUAL_LEVEL if ellipses else None
    if not 0 < check_number("ellipses", ellipses, 0, 1) < 1:
        raise ValueError(f"ellipses must be True, or a probability between 0 and 1, not {ellipses}.")
    return ellipses


def _training(fit: PCAResult, groups: Sheet, sheet: Sheet, components: tuple[int, int]) -> Cloud:
    check_fit(fit, *components)
    points = to_host(fit.scores)[:, list(components)]
    return Cloud.of(points, groups, Samples(fit._samples, len(points), sheet), "groups")


def _new(fit: PCAResult, new: Any, groups: Sheet, sheet: Sheet, components: tuple[int, int]) -> Cloud:
    source, options = open_new_samples(new, with_layer_of(fit, new, {}))
    own_sheet = source.sheet if options.sheet is None else options.sheet
    sheet = sheet if own_sheet is None else own_sheet
    points = to_host(fit.transform(new, sheet=sheet))[:, list(components)]
    return Cloud.of(points, groups, Samples(source.samples, len(points), sheet), "new_groups")


def _finish(ax: Axes, fit: PCAResult, components: tuple[int, int], entries: list[Entry]) -> None:
    shares = to_host(fit.explained_variance_ratio)
    xlabel, ylabel = (f"Component {index} ({shares[index]:.1%} of sample variance)" for index in components)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    shorten_ticks(ax)
    if entries:
        add_legend(ax, *zip(*entries, strict=True))


def _annotations(fit: PCAResult, labels: Any) -> dict[int, Any]:
    """The text of each sample that gets one."""
    count = fit.scores.shape[0]
    names = list(fit.sample_names or range(count))
    if labels is None or isinstance(labels, bool):
        return dict(enumerate(names)) if labels else {}
    chosen = [labels] if isinstance(labels, str) else as_list(labels)
    if not any(isinstance(value, bool) for value in chosen) and set(chosen) <= set(names):
        return {row: name for row, name in enumerate(names) if name in chosen}
    if len(chosen) < count:
        absent = [name for name in chosen if name not in names]
        raise ValueError(
            f"labels must name samples, or have an entry for each; the fit has no {listed(absent)}."
        )
    texts = aligned(labels, fit._samples, count, "labels")
    return {row: names[row] if text is True else text for row, text in enumerate(texts) if text is not False}


def scores(
    fit: PCAResult,
    groups: Sheet = None,
    *,
    sheet: Sheet = None,
    ellipses: bool | float = False,
    new: Any = None,
    new_groups: Any = None,
    components: tuple[int, int] = (0, 1),
    labels: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The training scores on two components, with new samples as open markers.

    Each axis gives the share of the sample's variance that its scores explain, `explained_variance_ratio`.

    Args:
        fit: Any decomposition with both components.
        groups: One value for each training sample, for colour, or the name of a column. Labels get a legend.
            A quantity gets a colour bar, with grey for its gaps; up to ten whole numbers count as labels.
        sheet: A table of the samples, or their AnnData.
        ellipses: Whether to outline where 95 % of each group falls, if it is normal; or another probability.
            A group needs three samples for it.
        new: New samples, as `fit.transform` takes them.
        new_groups: Their values, or a column of their own sheet or of `sheet`.
        components: The components on the two axes, counted from 0.
        labels: Which training samples to name: True for all, some names, or a boolean mask. Or one text
            for each sample.
        ax: Matplotlib axes.

    Examples:
        >>> import hdlss
        >>> data = hdlss.datasets.load_leukemia(balanced=True)
        >>> ax = hdlss.plot.scores(hdlss.pca(data.X), data.samples["age"])

    References:
        The manual, under "Plots".
    """
    clouds = [_training(fit, groups, sheet, components)]
    if new is not None:
        clouds.append(_new(fit, new, new_groups, sheet, components))
    annotations = _annotations(fit, labels)
    level = _level(ellipses)
    ax = axes_or_new(ax)
    _finish(ax, fit, components, draw_samples(ax, clouds, level))
    name_points(ax, list(annotations.values()), clouds[0].points[list(annotations)])
    return ax


def biplot(
    fit: PCAResult,
    groups: Sheet = None,
    n_features: int = 10,
    *,
    sheet: Sheet = None,
    ellipses: bool | float = False,
    components: tuple[int, int] = (0, 1),
    ax: Axes | None = None,
) -> Axes:
    """The training scores, with an arrow for each of the features that weigh most in the two components.

    An arrow holds a feature's two entries in the components, so the feature is high in the samples that it
    points to. All arrows are lengthened by one factor, to fill the plot.

    Args:
        fit: Any decomposition with both components.
        groups: As for `scores`.
        n_features: The most arrows to draw.
        sheet: A table of the samples, or their AnnData.
        ellipses: As for `scores`.
        components: The components on the two axes, counted from 0.
        ax: Matplotlib axes.

    Examples:
        >>> import hdlss
        >>> data = hdlss.datasets.load_leukemia(balanced=True)
        >>> ax = hdlss.plot.biplot(hdlss.pca(data.X, feature_names=data.feature_names), data.y)

    References:
        Gabriel (1971), Biometrika 58.
    """
    cloud = _training(fit, groups, sheet, components)
    arrows = np.stack([to_host(fit.components[index, :]) for index in components], axis=1)
    if fit.whitening is not None:  # The arrows take back what the scores were divided by.
        arrows = arrows * to_host(fit.whitening)[list(components)]
    lengths = np.hypot(*arrows.T)
    count = min(check_integer("n_features", n_features, 1), np.count_nonzero(lengths))
    longest = np.argsort(-lengths, kind="stable")[:count]
    reach = np.abs(cloud.points).max(axis=0)
    needed = np.abs(arrows[longest]).max(axis=0, initial=0) / np.where(reach > 0, reach, np.inf)
    tips = _REACH_OF_ARROWS / (needed.max() or 1) * arrows[longest]

    level = _level(ellipses)
    ax = axes_or_new(ax)
    entries = draw_samples(ax, [cloud], level)
    origins = np.zeros_like(tips)
    ax.quiver(*origins.T, *tips.T, angles="xy", scale_units="xy", scale=1, width=0.003, color="0.25")
    ax.update_datalim(tips * _ROOM_FOR_NAMES)
    _finish(ax, fit, components, entries)
    names = [fit.feature_names[index] if fit.feature_names else index for index in longest]
    name_points(ax, names, tips, outward=True)
    return ax
