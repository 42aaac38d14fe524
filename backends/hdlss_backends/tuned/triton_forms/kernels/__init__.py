"""The kernels.

Their loops and tiles are those of prototypes that were timed on an H100, and each file gives those times. A
small change to a loop, a tile or a type can cost a factor of five, and only a card shows it.
"""

from . import cutoff, gram, left, moments, peaks, resampled, right

PLANS = {
    "moments": moments.plan,
    "extremes": moments.plan_extremes,
    "gram": gram.plan,
    "centred_gram": gram.plan_of_few,
    "left": left.plan,
    "right": right.plan,
    "cutoff": cutoff.plan,
    "peaks": peaks.plan,
    "resampled": resampled.plan,
}
