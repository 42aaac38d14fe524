"""The options that describe the data: their types, defaults and documentation, each written once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, TypedDict, cast

from hdlss_backends import Array

from ._errors import check_choice, check_number, check_switch
from ._types import Assume, Assumption, Missing, NameList, Sheet, Solver, Standardize


class ReadingOptions(TypedDict, total=False):
    """Keywords that every function of data takes.

    Attributes:
        missing: What NaN, null and masked entries mean. `"raise"` refuses them. `"mean"` fills them in; where
            they are so many or so uneven that this would bias an estimate, it turns to `"pairwise"`, which
            compares each two samples on the features that both have.
        missing_value: A code, such as -1 or -127, that stands for a gap as NaN does.
        sample_names: One name for each sample. The default is the names that `X` carries. Labels and other
            values for the samples are matched to them by name.
        feature_names: One name for each feature. The default is the names that `X` carries.
        sheet: A table with a row for each sample. Wherever a column is taken, its name there will do. The
            default is an AnnData's `obs`.
        layer: Which of an AnnData's `layers` holds the values. The default is its `X`.
        like: An array. Host data is sent to its library and device, a block at a time.
        assume: What you know of the data, to pass a refusal that rests on a guess: `"independent"` samples,
            values that are `"not_counts"`, `"true_zeros"`, `"no_codes"` for gaps, or `"harmless_gaps"`. Give
            one, or a list.
        progress: Whether long work shows a bar on a terminal or in a notebook.
    """

    missing: Missing
    missing_value: float | None
    sample_names: NameList | None
    feature_names: NameList | None
    sheet: Sheet
    layer: str | None
    like: Array | None
    assume: Assume
    progress: bool


class ScalingOptions(ReadingOptions, total=False):
    """Keywords of the papers' tests of means.

    Attributes:
        standardize: Whether to divide each feature by its standard deviation, net of any covariates.
            `"binomial"` divides counts out of two by sqrt(2 f (1 - f)), with f half their mean.
    """

    standardize: Standardize


class ModelOptions(ReadingOptions, total=False):
    """Keywords that describe the samples.

    Attributes:
        covariates: An array, a Series, a frame or a dict of columns, or names or a formula from the
            sheet, to regress out of every feature. Text, booleans and categories are labels, and floats are
            quantities. Integers are labels if there are at most ten values or every value repeats.
        weights: One precision for each sample, of which 0 drops it; or `"auto"`, which gives samples that
            are noisier than the median one less weight.
    """

    covariates: Sheet
    weights: Any


class DataOptions(ScalingOptions, ModelOptions, total=False):
    """Keywords that describe the data. Each function lists those that it takes.

    Attributes:
        solver: `"gram"` decomposes the n x n Gram matrix, or the covariance of tall data. `"krylov"` iterates
            over the data to the same accuracy, or else falls back to that. `"auto"` takes the cheaper.
            A method that needs the whole spectrum always uses the first.
    """

    solver: Solver


class ScoringOptions(DataOptions, total=False):
    """Keywords of the methods that score new samples.

    Attributes:
        calibrate: Whether to measure, by ten refits, how far new samples shrink, so that `transform` can put
            them on the scale of the training scores.
    """

    calibrate: bool


class FitOptions(ScoringOptions, total=False):
    """Keywords of the decompositions.

    Attributes:
        center: Whether to subtract each feature's mean. Without that, the components are those of the second
            moments about zero, over n, and `standardize` divides by the root mean square.
        whiten: Whether to scale the scores so that those of the training samples have variance one.
    """

    center: bool
    whiten: bool


READING, SCALING, MODEL, DATA, SCORING, FIT = (
    tuple(kind.__annotations__)
    for kind in (ReadingOptions, ScalingOptions, ModelOptions, DataOptions, ScoringOptions, FitOptions)
)


def is_auto(weights: Any) -> bool:
    """Any other text names a column."""
    return isinstance(weights, str) and weights == "auto"


@dataclass(frozen=True, eq=False)
class Options:
    """The keywords of one call. `read_options` checks them."""

    covariates: Sheet = None
    weights: Any = None
    standardize: Standardize = False
    missing: Missing = "raise"
    missing_value: float | None = None
    solver: Solver = "auto"
    calibrate: bool = False
    center: bool = True
    whiten: bool = False
    sample_names: Any = None
    feature_names: Any = None
    sheet: Sheet = None
    layer: str | None = None
    like: Array | None = None
    assume: Any = None  # `read_options` makes a tuple of it.
    progress: bool = True

    @property
    def estimates_weights(self) -> bool:
        return is_auto(self.weights)


DEFAULTS: dict[str, Any] = {field.name: field.default for field in fields(Options)}


def checked_code(missing_value: Any) -> float | None:
    if missing_value is None or missing_value != missing_value:
        return None
    return check_number("missing_value", missing_value, -float("inf"), ends="[]")


def read_assumptions(assume: Assume) -> tuple[str, ...]:
    if assume is None:
        return ()
    assumptions = tuple(assume) if isinstance(assume, (list, tuple, set, frozenset)) else (assume,)
    for assumption in assumptions:
        check_choice("assume", assumption, Assumption)
    return cast("tuple[str, ...]", assumptions)


def check_keywords(given: Mapping[str, Any], allowed: Sequence[str]) -> None:
    for keyword, value in given.items():
        if keyword in allowed:
            continue
        if keyword == "center":
            raise TypeError(
                "This function takes no center, since it is about the samples' spread around their mean. The "
                "decompositions and eigenvalues take center=False, and the effect 1 tests the mean itself."
            )
        if keyword not in ("covariates", "weights"):
            raise TypeError(f"Unexpected keyword argument {keyword!r}.")
        if value is not None:
            raise ValueError(
                f"This function takes no {keyword}, since a test that permutes needs exchangeable "
                "samples. Use hdlss.manova, which takes covariates and weighs the samples by their noise."
            )


def read_options(given: Mapping[str, Any]) -> Options:
    values = {**DEFAULTS, **given}
    standardize = values["standardize"]
    if not (standardize == "binomial" if isinstance(standardize, str) else standardize in (True, False)):
        raise TypeError(f"standardize must be True or False, or 'binomial', not {standardize!r}.")
    check_choice("solver", values["solver"], Solver)
    for switch in ("calibrate", "center", "whiten"):
        check_switch(switch, values[switch])
    check_choice("missing", values["missing"], Missing)
    values["standardize"] = standardize if isinstance(standardize, str) else bool(standardize)
    values["missing_value"] = checked_code(values["missing_value"])
    values["assume"] = read_assumptions(values["assume"])
    return Options(**values)
