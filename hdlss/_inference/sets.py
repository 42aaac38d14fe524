"""`manova` for each of many sets of features."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import numpy as np

from hdlss_backends import Array, record, threads, to_host

from .._docstrings import documented
from .._errors import check_integer, quietly
from .._labels import tables
from .._linalg.multiplicity import qvalues
from .._matrix import CentredMatrix, centred
from .._options import DataOptions
from .._progress import stage
from .._results import STATIC, Result
from .._sources.names import as_list, canonical, listed
from .._sources.text import read_gmt
from .contrasts import CONTRAST, with_contrast
from .effects import EFFECT, read_effect
from .manova import EFFECT_NEEDS, KIND, lay_out, manova_on
from .resampling import read_resampling
from .subjects import SUBJECTS, read_subjects

# Of the largest array of a stack of sets: their values, their Gram matrices or their null distributions.
_ENTRIES_AT_ONCE = 2**21
_FIELDS = ("statistic", "r_squared", "pvalue")


@record
@dataclass(frozen=True, eq=False, repr=False)
class SetTestsResult(Result):
    """The result of `set_tests`, with one entry in each array for each set, in the order given.

    A set with too few members in the data is not tested. It has p = 1, and counts in no q-value.

    Attributes:
        statistic: As `manova` gives it for the set's features alone.
        r_squared: The effect's share of the set's variance, after the covariates.
        pvalue: Not adjusted.
        qvalue: Benjamini and Hochberg's.
        set_names: The sets' names.
        sizes: How many members of each set are in the data, and vary.
        absent: How many are not.
        effect_names: The differences and slopes that were tested together.
    """

    statistic: Array
    r_squared: Array
    pvalue: Array
    qvalue: Array
    set_names: tuple[Any, ...] = field(metadata=STATIC)
    sizes: tuple[int, ...] = field(metadata=STATIC)
    absent: tuple[int, ...] = field(metadata=STATIC)
    effect_names: tuple[str, ...] = field(metadata=STATIC)

    @property
    def _stack(self) -> tuple[int, ...]:
        return ()

    def table(self, *, as_given: bool = False) -> Any:
        """A pandas frame, indexed by the sets' names, which are always as they were given."""
        columns = {"size": self.sizes, "absent": self.absent}
        columns |= {name: getattr(self, name) for name in (*_FIELDS, "qvalue")}
        table = tables.table(columns, self.set_names, "set")
        return table.rename_axis(columns=f"effect: {', '.join(self.effect_names)}")


def _members(data: CentredMatrix, sets: Any) -> dict[Any, tuple[list[int], int]]:
    """Each set's columns that vary, and the number of its members that have none."""
    sets = read_gmt(sets) if isinstance(sets, (str, os.PathLike)) else sets
    if not hasattr(sets, "items") or not len(sets):
        raise TypeError(
            "sets must be a dict of features for each name, or the path of a .gmt file, and not empty."
        )
    varies, columns = to_host(data.variances) > 0, dict[str, list[int]]()
    for names in {id(side): side for side in data.features if side is not None}.values() or [
        range(data.n_features)
    ]:
        for place, name in enumerate(names):
            columns.setdefault(canonical(name), []).append(place)
    found, examples = {}, list[Any]()
    for name, members in sets.items():
        if isinstance(members, (str, bytes)) or not hasattr(members, "__len__"):
            raise TypeError(f"The set {name!r} must be a list of features, not {members!r}.")
        members = as_list(list(members) if isinstance(members, (set, frozenset)) else members)
        if any(isinstance(member, bool) for member in members):
            raise TypeError(f"The set {name!r} must be a list of features, and not a mask.")
        places = [[at for at in columns.get(key, ()) if varies[at]] for key in set(map(canonical, members))]
        found[name], examples = (
            (sorted({at for own in places for at in own}), places.count([])),
            examples or members,
        )
    if not any(places for places, _ in found.values()):
        raise ValueError(
            f"No member of any set is a feature of X: the sets have {listed(examples, 3)}, and X has "
            f"{data.features.describe(range(min(3, data.n_features)), 'column')}. Give both the same kind "
            "of name."
        )
    return found


def _stacks(members: list[list[int]], chosen: list[int], n_samples: int, n_null: int) -> Iterator[list[int]]:
    """Sets of like size go together, so that little is padding."""
    stack: list[int] = []
    for place in sorted(chosen, key=lambda place: len(members[place])):
        if (
            stack
            and (len(stack) + 1) * max(n_samples * max(n_samples, len(members[place])), n_null)
            > _ENTRIES_AT_ONCE
        ):
            yield stack
            stack = []
        stack.append(place)
    yield stack


@documented(EFFECT, KIND, SUBJECTS, CONTRAST, weights="auto")
def set_tests(
    X: Any,
    effect: Any,
    sets: Any,
    *,
    kind: str = "lfd",
    subjects: Any = None,
    contrast: Any = None,
    min_size: int = 1,
    n_resamples: int = 9999,
    rng: Any = None,
    **options: Unpack[DataOptions],
) -> SetTestsResult:
    """Test whether an effect moves each set of features: `manova` on the set alone, with q-values.

    It asks whether a set moves at all, and not whether it moves more than other features. `"lfd"` suits a
    set of which a part moves, and `"sum_of_squares"` one that moves together. Gaps hold the feature's mean.

    Args:
        X: One matrix of samples by features, of any kind.
        sets: The features of each set by its name, or the path of a `.gmt` file. Members are the features'
            names, or their positions if `X` has no names.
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
    with centred(X, options, replace(EFFECT_NEEDS, variances=True)) as data:
        if data.stack or not data.readable:
            raise ValueError(
                "set_tests takes one problem with known values, and no stack or trace; loop over them."
            )
        found, asked = _members(data, sets), read_resampling(data, n_resamples, rng)
        members = [places for places, _ in found.values()]
        if not (tested := np.array([len(places) >= min_size for places in members])).any():
            raise ValueError(
                f"No set has min_size={min_size} members in X; the largest has {max(map(len, members))}."
            )
        data, question = with_contrast(data, read_effect(data, effect), contrast)
        layout = lay_out(data, question, list(range(data.n_samples)), read_subjects(data, subjects), asked)
        data.require_memory((layout.signs.number, data.n_samples), 1, "Use fewer resamples.")
        layout = layout._replace(signs=layout.signs.remembered())

        def test(stack: list[int]) -> np.ndarray:
            width = len(members[stack[-1]])
            padded = np.array([members[place] + [-1] * (width - len(members[place])) for place in stack])
            with quietly():  # among a few features, samples are close by chance
                result = manova_on(data.stack_of_sets(padded), layout, kind)
            return np.array([to_host(getattr(result, name)) for name in _FIELDS], float)

        stacks = list(_stacks(members, np.flatnonzero(tested).tolist(), data.n_samples, layout.signs.number))
        values = np.array([[0.0], [0.0], [1.0]]) * np.ones(len(members))
        with stage("Sets") as report:
            results = (threads.each if isinstance(data.like, np.ndarray) else map)(test, stacks)
            for stack, result in zip(stacks, results, strict=True):
                values[:, stack] = result
                report(len(stack) / tested.sum())
        statistic, r_squared, pvalue, qvalue = (
            data.output(data.asarray(row)) for row in (*values, qvalues(values[2], tested))
        )
        sizes, absent = tuple(map(len, members)), tuple(count for _, count in found.values())
        return SetTestsResult(
            statistic, r_squared, pvalue, qvalue, tuple(found), sizes, absent, layout.effect.names
        )
