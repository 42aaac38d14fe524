"""What a method says of itself when it opens the data."""

from dataclasses import dataclass
from typing import Any

from .._options import DATA


@dataclass(frozen=True)
class Needs:
    keywords: tuple[str, ...] = DATA  # the options that it takes
    defaults: tuple[tuple[str, Any], ...] = ()  # those of its defaults that differ from the usual
    variances: bool = False  # each feature's, which then come with the first pass
    spectrum: bool = False  # all the eigenvalues, which rules an iterative solver out
    float64_products: float = 0  # a Gram matrix of at most this many products is made in float64
    studentized: bool = False  # the features are standardised, whatever the options say
    weighs_itself: bool = False  # it deals with weights="auto", and with the unequal noise that gaps make
    allows_constant: bool = False  # data with no variance is no error
    takes_view: bool = False  # it ends in `in_given_library`, so a small tensor may be read as a NumPy array
    is_loss: bool = False  # nor is it where a gradient is recorded
    drops_features: bool = False  # it will refit on fewer of them
    minds_gaps: bool = True  # gaps can bias it, and are worth a warning
