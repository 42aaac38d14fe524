"""All that a test of a whole effect needs beside the data."""

from typing import Any, NamedTuple

from ..._samples.cohort import Cohort
from ..resampling import Resamples, Resampling, sign_patterns
from .question import Effect, Question, informative
from .subjects import checked_blocks
from .units import Samples, Subjects

_MOST_PAIRS = 6000  # within subjects: a matrix of this size is decomposed three times, in about a minute
_SQUARE_COPIES = 32  # of an n x n matrix, that a test holds at its peak


class Layout(NamedTuple):
    effect: Effect
    rows: list[int]  # the samples that the test uses
    units: Samples
    signs: Resamples  # one sign for each unit
    resolution: float  # of the data


def lay_out(
    cohort: Cohort, question: Question, rows: list[int], subjects: list[Any] | None, asked: Resampling
) -> Layout:
    """Plan the test of a question on some of the samples, without those that can tell nothing."""
    effect, rows = informative(cohort, question, rows)
    cohort.require_memory((len(rows), len(rows)), _SQUARE_COPIES, "Use fewer samples.")
    units = Samples(len(rows))
    if subjects is not None:
        units = Subjects(checked_blocks([subjects[row] for row in rows], effect.null, effect.columns))
        n_pairs = len(units.pairs[0])
        if n_pairs > _MOST_PAIRS:
            raise ValueError(
                f"The subjects have {n_pairs:,} pairs of samples, and subjects= can allow for "
                f"{_MOST_PAIRS:,}. Test the means of each subject's samples in each condition."
            )
    return Layout(effect, rows, units, sign_patterns(units.count, asked), cohort.resolution)
