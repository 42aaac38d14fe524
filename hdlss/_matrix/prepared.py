"""Data that keeps what has been computed from it, for the next call."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np

from hdlss_backends import NUMPY, backend_of, is_array, to_host

from .._docstrings import documented
from .._errors import each_warning_once, holding_warnings, quietly, warn
from .._memory import Memory
from .._options import DATA, DataOptions, Options, check_keywords, is_auto, read_assumptions, read_options
from .._sources.readable import Readable
from .._sources.storage import Storage
from .._types import Data
from .needs import DEFAULTS_FOR, Needs
from .opening import Opened, open_study

# These change how a call works, and not what the data is.
_PER_CALL = ("progress", "calibrate", "solver", "center", "whiten", "assume")


def _same(first: Any, second: Any) -> bool:
    if first is second or first is None or second is None:
        return first is second
    if hasattr(first, "equals"):
        return type(first) is type(second) and bool(first.equals(second))
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(_same(first[key], second[key]) for key in first)
    return not hasattr(second, "equals") and np.array_equal(to_host(first), to_host(second))


class Prepared(Readable):
    """What `prepare` returns: data with its options, its moments, its Gram matrix and its spectrum."""

    def __init__(self, X: Data, options: Mapping[str, Any]) -> None:
        self.X = X
        self._given = dict(options)
        self._options = read_options(options)
        with holding_warnings() as self._said:
            opened = open_study(X, self._options)
        self._backend = opened.whole.backend
        self._shape = opened.whole.shape
        # Opening may convert host data, so that is done once. A view of a framework's array would keep
        # the gradient mode in which it was made, so such data is opened for each call.
        self._opened = opened if self._backend is NUMPY or self._options.like is not None else None
        self._memory = Memory(self._backend)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of `X`."""
        return self._shape

    def __repr__(self) -> str:
        return f"Prepared(shape={self.shape})"

    def _storage(self) -> Storage:
        """The values come out as they went in: no option but the names and `missing_value` applies."""
        with quietly():
            return self._open()[0].whole

    def __reduce__(self) -> tuple[Any, ...]:
        return Prepared, (self.X, self._given)

    def _open(self) -> tuple[Opened, Memory | None]:
        """With no memory if the call must see the data itself, for a gradient or a trace."""
        opened = self._opened
        if opened is None:
            opened = open_study(self.X, self._options)
        else:
            for category, message in self._said:
                warn(category, message)
        like = opened.whole.like
        plain = self._backend.readable(like) and not self._backend.tracks_gradient(like)
        return opened, self._memory if plain else None

    def check(self, given: Mapping[str, Any], free: tuple[str, ...] = ()) -> None:
        """Refuse options that contradict the prepared ones, apart from those that are `free`."""
        for name, value in given.items():
            kept = getattr(self._options, name, None)
            if name == "solver" and "auto" not in (kept, value) and kept != value:
                raise ValueError(f"solver={value!r} contradicts the {kept!r} that X was prepared with.")
            is_there = name == "like" and is_array(value) and backend_of(value).name == self._backend.name
            if name in _PER_CALL + free or is_there or (value is None and name != "weights"):
                continue
            if not _same(kept, value) and not (name == "missing_value" and kept is None and value != value):
                is_short = kept is None or isinstance(kept, (str, int, float))
                shown = f"{name}={kept!r}" if is_short else f"other {name}"
                raise ValueError(
                    f"{name} contradicts the prepared data, which has {shown}. Leave it out, or pass it to "
                    "prepare."
                )

    def _options_for(self, given: Mapping[str, Any], needs: Needs) -> Options:
        """Those of one call: the prepared ones, and what the call may choose."""
        kept = self._options
        chosen = {}
        if needs.purpose != "effect":  # None is then the default, and asks for nothing.
            given = {name: value for name, value in given.items() if name != "weights" or value is not None}
        else:
            weights = {**DEFAULTS_FOR["effect"], **given}.get("weights")
            if all(value is None or is_auto(value) for value in (kept.weights, weights)):
                chosen["weights"] = weights
            # A test of an effect may bring its own covariates, if nothing in the first pass depends on them.
            plain = kept.covariates is None and not kept.standardize and kept.missing == "raise"
            if plain and given.get("covariates") is not None:
                chosen["covariates"] = given["covariates"]
        if kept.sheet is None and given.get("sheet") is not None:
            chosen["sheet"] = given["sheet"]
        self.check(given, tuple(chosen))
        check_keywords({"covariates": kept.covariates, "weights": kept.weights}, needs.keywords)
        chosen |= {name: given[name] for name in _PER_CALL if given.get(name, "auto") != "auto"}
        chosen["assume"] = kept.assume + read_assumptions(given.get("assume"))
        return read_options({**self._given, **chosen})


@documented()
def prepare(X: Data, **options: Unpack[DataOptions]) -> Prepared:
    """Data that every function takes in place of `X`, and that is read once for all of them.

    It keeps the moments, the Gram matrix and the spectrum when a call first computes them, in float64 where
    the device has it. `X` is not copied, and must not change meanwhile. Directions still take a pass each,
    and a call that records a gradient reads the data itself.

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.make_block_spikes(rng=0).X  # eigenvalues 257 and 65
        >>> data = hdlss.prepare(X)
        >>> print(hdlss.count_spikes(data), hdlss.diagnose(data).outlier.sum())  # one read of X
        2 0

    References:
        The manual, under "Large data".
    """
    if isinstance(X, Prepared):
        X.check(options)
        return X
    check_keywords(options, DATA)
    prepared = Prepared(X, options)
    with each_warning_once():
        for category, message in prepared._said:
            warn(category, message)
    return prepared
