"""`manova` for each of many sets of features."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Unpack

import numpy as np

from hdlss_backends import Array, record, threads, to_host

from ..._docstrings import documented
from ..._errors import check_choice, check_integer
from ..._labels import tables
from ..._labels.sets import read_sets
from ..._linalg.multiplicity import qvalues
from ..._linalg.vectors import divide_or_zero, epsilon, sqrt_or_zero
from ..._matrix import CentredMatrix, opened, read
from ..._matrix.reporting import for_test
from ..._options import DataOptions
from ..._progress import stage
from ..._results import STATIC, Result
from ..._types import Data, Frame, Seed, SetKind, Sheet
from ..resampling import LEVEL, entries_at_once, read_resampling, warn_of_floor
from .contrasts import CONTRAST, ask
from .features.linear_maps import over, split_space
from .features.sampled import check_independence
from .layout import Layout, lay_out
from .question import EFFECT, Effect, describe_effect, needs_for
from .rotation import coordinates_for, given_root, rotate, warn_of_pooled_noise
from .sign_flips import flip_signs
from .small_designs import FEW_FOR_SIGN_FLIPS, can_flip
from .subjects import SUBJECTS, read_subjects
from .units import Subjects

# Of the largest array of a stack of sets: their values, their Gram matrices or their null distributions.
_ENTRIES_AT_ONCE = 2**21
_TAIL_NODES = 64  # numbers that the rotation test holds for each sample of a set

# From the columns (sets, width) of a stack of sets, padded with -1, to the result's fields, each (sets,).
_Test = Callable[[np.ndarray], dict[str, np.ndarray]]


@record
@dataclass(frozen=True, eq=False, repr=False)
class SetTestsResult(Result):
    """The result of `set_tests`, with one entry in each array for each set, in the order given.

    A set with too few members in the data is not tested. It has p = 1, and counts in no q-value.

    Attributes:
        statistic: As `manova` gives it for the set's features alone; for `"rotation"`, the F of the shift.
        r_squared: The effect's share of the set's variance, after the covariates.
        pvalue: Not adjusted.
        qvalue: Benjamini and Hochberg's.
        set_names: The sets' names.
        sizes: How many members of each set are in the data, and vary.
        absent: How many are not.
        effect_names: The differences and slopes that were tested together.
        kind: As asked.
        shift_pvalue: For `"rotation"`, the p-value of a shift of all the members in one direction.
        mixed_pvalue: For `"rotation"`, that of a change in either direction, or in a part of the members.
    """

    statistic: Array
    r_squared: Array
    pvalue: Array
    qvalue: Array
    set_names: tuple[Any, ...] = field(metadata=STATIC)
    sizes: tuple[int, ...] = field(metadata=STATIC)
    absent: tuple[int, ...] = field(metadata=STATIC)
    effect_names: tuple[str, ...] = field(metadata=STATIC)
    kind: str | None = field(default=None, metadata=STATIC)
    shift_pvalue: Array | None = None
    mixed_pvalue: Array | None = None

    @property
    def _stack(self) -> tuple[int, ...]:
        return ()

    def table(self, *, as_given: bool = False) -> Frame:
        """A pandas frame, indexed by the sets' names, which are always as they were given."""
        columns = {"size": self.sizes, "absent": self.absent}
        names = ("statistic", "r_squared", "pvalue", "qvalue", "shift_pvalue", "mixed_pvalue")
        columns |= {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        table = tables.table(columns, self.set_names, "set")
        return table.rename_axis(columns=f"effect: {', '.join(self.effect_names)}")


def _members(data: CentredMatrix, sets: Any) -> dict[Any, tuple[list[int], int]]:
    """Return each set's columns that vary, and the number of its members that have none."""
    varies = to_host(data.variances > 0)
    found = {}
    for name, (positions, absent) in read_sets(sets, data.features, data.n_features).items():
        positions = np.unique(positions)
        n_absent = len(set(absent)) + int(np.sum(~varies[positions]))
        found[name] = (positions[varies[positions]].tolist(), n_absent)
    return found


def _stacks(members: dict[int, list[int]], n_samples: int, entries: int, at_once: int) -> Iterator[list[int]]:
    """Yield the keys of sets of like size, so that little is padding. Each set needs at least `entries`."""
    stack: list[int] = []
    for key in sorted(members, key=lambda key: len(members[key])):
        of_each = max(n_samples * len(members[key]), entries)
        if stack and (len(stack) + 1) * of_each > at_once:
            yield stack
            stack = []
        stack.append(key)
    yield stack


def _test_each(
    data: CentredMatrix, members: list[list[int]], is_tested: np.ndarray, test: _Test, entries: int
) -> dict[str, np.ndarray]:
    """Return the fields for all the sets. One that is not tested has p-values of 1, and zeros elsewhere."""
    chosen = {place: members[place] for place in np.flatnonzero(is_tested).tolist()}
    at_once = entries_at_once(2 * _ENTRIES_AT_ONCE, data.like) // 2
    stacks = list(_stacks(chosen, data.n_samples, entries, at_once))

    def test_stack(stack: list[int]) -> dict[str, np.ndarray]:
        width = len(members[stack[-1]])
        return test(np.array([members[place] + [-1] * (width - len(members[place])) for place in stack]))

    fields: dict[str, np.ndarray] = {}
    apply = threads.each if isinstance(data.like, np.ndarray) else map
    with stage("Sets") as report:
        for stack, found in zip(stacks, apply(test_stack, stacks), strict=True):
            for name, values in found.items():
                fields.setdefault(name, np.full(len(members), float(name.endswith("pvalue"))))[stack] = values
            report(len(stack) / len(chosen))
    return fields


def _by_sign_flips(data: CentredMatrix, layout: Layout, kind: str) -> _Test:
    xp = data.xp
    backend = data.backend
    widest = backend.widest_float(data.like)
    model = data.model.changed(dtype=widest)
    model = model if len(layout.rows) == data.n_samples else model.subset(tuple(layout.rows))
    unweighted = model.changed(weights=None)

    def test(members: np.ndarray) -> dict[str, np.ndarray]:
        features = unweighted.forward(xp.astype(data.values_of_sets(members), widest).mT)
        # Each set gets a working unit of its own, as it would if it were tested alone.
        variance = xp.sum(features**2, axis=(-2, -1))[..., None] / model.degrees
        features = features.mT * divide_or_zero(1.0, sqrt_or_zero(variance))[..., None]
        found = flip_signs(features @ features.mT, model.root, layout, kind, epsilon(features), features)
        scale = 1.0 if kind == "auto" else variance * xp.astype(data.unit, widest) ** 2
        joined = xp.concat([found.statistic * scale, found.r_squared, found.pvalue], axis=-1)
        statistic, r_squared, pvalue = to_host(joined).T
        return {"statistic": statistic, "r_squared": r_squared, "pvalue": pvalue}

    return test


def _flip_each(
    data: CentredMatrix, layout: Layout, kind: str, members: list[list[int]], is_tested: np.ndarray
) -> dict[str, np.ndarray]:
    data.cohort.require_memory((layout.signs.number, data.n_samples), 1, "Use fewer resamples.")
    layout = layout._replace(signs=layout.signs.remembered())
    n_pairs = len(layout.units.pairs[0]) if isinstance(layout.units, Subjects) else 0
    test = _by_sign_flips(data, layout, kind)
    fields = _test_each(
        data, members, is_tested, test, max(layout.signs.number, n_pairs**2, data.n_samples**2)
    )
    sizes = np.array([len(places) for places in members])
    for is_small in np.unique(sizes[is_tested] <= FEW_FOR_SIGN_FLIPS):
        alike = is_tested & ((sizes <= FEW_FOR_SIGN_FLIPS) == is_small)
        if not can_flip(layout, sizes[alike].max()):
            fields["pvalue"][alike] = np.nan
    return fields


def _by_rotation(data: CentredMatrix, effect: Effect) -> _Test:
    """Return the test of `rotation.py`, with r squared = |H Y|^2 / |R Y|^2 for a set's weighted values Y."""
    coordinates = coordinates_for(data, effect)
    root = given_root(data)[:, None]
    null = np.linalg.qr(root * effect.null)[0]
    tested = split_space(root * effect.null, root * effect.columns)[0]

    def test(members: np.ndarray) -> dict[str, np.ndarray]:
        values = to_host(data.values_of_sets(members)).astype(float)
        weighted = root * values
        weighted -= null @ (null.T @ weighted)
        explained, total = (np.sum(part**2, axis=(-2, -1)) for part in (tested @ weighted, weighted))
        r_squared = over(explained, total)
        return {**rotate(values, members, coordinates)._asdict(), "r_squared": r_squared}

    return test


@documented(EFFECT, SUBJECTS, CONTRAST, weights="auto")
def set_tests(
    X: Data,
    effect: Sheet,
    sets: Any,
    *,
    kind: SetKind = "auto",
    subjects: Sheet = None,
    contrast: Any = None,
    min_size: int = 1,
    n_resamples: int = 9999,
    rng: Seed = None,
    **options: Unpack[DataOptions],
) -> SetTestsResult:
    """Test whether an effect moves each set of features, with q-values.

    It asks whether a set moves at all, and not whether it moves more than other features. A set's p-value
    does not depend on the other sets. Gaps hold the feature's mean.

    Args:
        X: One matrix of samples by features, of any kind.
        kind: `"auto"`, `"lfd"` and `"sum_of_squares"` are `manova` on the set alone. The second suits a set
            of which a part moves, the third one that moves together, and the first both. The p-values of
            `"rotation"` have no floor, so it suits studies of up to about 14 samples. It assumes normal
            noise.
        weights: One precision for each sample, of which 0 drops it. With `"auto"`, the rotation test
            estimates them from all the features, and the other kinds need none.
        sets: A dict with the features of each set, a long table with a column of sets and one of members, a
            table of zeros and ones, or the path of a `.gmt` file. Members are the features' names, or their
            positions if `X` has no names.
        min_size: A set with fewer members in the data is not tested.

    Examples:
        >>> import hdlss
        >>> data = hdlss.datasets.load_leukemia(balanced=True)
        >>> sets = {"CD3": ["38319_at", "36277_at", "39226_at", "not on the array"]}
        >>> result = hdlss.set_tests(data.X, data.y, sets, feature_names=data.feature_names, rng=0)
        >>> print(result.sizes, result.absent, result.pvalue[0] < 0.001)
        (3,) (1,) True

    References:
        Benjamini and Hochberg (1995), Journal of the Royal Statistical Society B 57,
        doi:10.1111/j.2517-6161.1995.tb02031.x.
    """
    min_size = check_integer("min_size", min_size, 1)
    check_choice("kind", kind, SetKind)
    if kind == "rotation" and subjects is not None:
        raise ValueError(
            "kind='rotation' needs independent samples, so it takes no subjects. For an effect between "
            "subjects, test the means of each subject's samples. For one within them, pass them as "
            "covariates."
        )
    with opened(X, options, needs_for(effect, variances=True)) as data:
        if data.stack or not data.cohort.readable:
            raise ValueError(
                "set_tests takes one problem with known values, and no stack or trace; loop over them."
            )
        asked = read_resampling(data.cohort, n_resamples, rng)
        data, question = ask(data, effect, contrast)
        layout = rows = None
        if kind == "rotation":
            described = describe_effect(data.cohort, question)
        else:
            all_rows = list(range(data.n_samples))
            layout = lay_out(data.cohort, question, all_rows, read_subjects(data.cohort, subjects), asked)
            described, rows = layout.effect, layout.rows
        data = read(for_test(data, described.null, described.columns, rows), gram=False)
        if subjects is None:
            check_independence(data, described, rows)

        found = _members(data, sets)
        members = [places for places, _ in found.values()]
        is_tested = np.array([len(places) >= min_size for places in members])
        if not is_tested.any():
            raise ValueError(
                f"No set has min_size={min_size} members in X; the largest has {max(map(len, members))}."
            )
        if layout is None:
            warn_of_pooled_noise(data, described)
            test = _by_rotation(data, described)
            fields = _test_each(data, members, is_tested, test, _TAIL_NODES * data.n_samples)
        else:
            fields = _flip_each(data, layout, kind, members, is_tested)

        is_known = ~np.isnan(fields["pvalue"])
        adjusted = qvalues(np.where(is_known, fields["pvalue"], 1.0), is_tested & is_known)
        fields["qvalue"] = np.where(is_known, adjusted, np.nan)
        if layout is not None and adjusted.min() > LEVEL:
            way_out = "kind='rotation' has no such floor" + ", on the subjects' means" * (
                subjects is not None
            )
            warn_of_floor(layout.signs, "a set's p-value", f"{way_out}.", int(np.sum(is_tested & is_known)))
        least = float(data.xp.finfo(data.cohort.input_type).smallest_normal)
        fields |= {name: np.maximum(fields[name], least) for name in fields if name.endswith("value")}
        return SetTestsResult(
            **{name: data.cohort.output(data.cohort.asarray(values)) for name, values in fields.items()},
            set_names=tuple(found),
            sizes=tuple(map(len, members)),
            absent=tuple(count for _, count in found.values()),
            effect_names=described.names,
            kind=kind,
        )
