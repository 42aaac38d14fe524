"""What one trial of a method shows."""

from typing import Any

import numpy as np

LEVEL = 0.05

# "p" is the share of true nulls with p <= 0.05, "q" the share of false findings among those with q <= 0.05,
# "fw" whether any family-wise p-value is falsely so small, "interval" whether a 95 % interval misses, and
# "count" whether there are more spikes than in truth. Those are errors. "power" is the share of the true
# effects that were found, and "nan" the share of the p-values that are NaN.
Rates = dict[str, float]
NO_ERRORS = {"power", "nan"}


def rates_of(responds: Any, pvalue: Any, qvalue: Any = None, family_wise: Any = None) -> Rates:
    responds = np.atleast_1d(responds)
    rejected = np.atleast_1d(pvalue) <= LEVEL
    found = rejected
    rates = {"nan": float(np.mean(np.isnan(pvalue)))}
    if not responds.all():
        rates["p"] = rejected[~responds].mean()
    if qvalue is not None:
        found = qvalue <= LEVEL
        rates["q"] = found[~responds].sum() / max(1, found.sum())
    if family_wise is not None:
        rates["fw"] = float(np.any(family_wise[~responds] <= LEVEL))
    if responds.any():
        rates["power"] = found[responds].mean()
    return rates
