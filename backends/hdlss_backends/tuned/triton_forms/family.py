"""When the kernels run, and what happens when one cannot. They never make a call fail or go wrong."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._block import Block
from ..._registry import backend_of
from ..._steps import GapCode
from ...forms import SETTINGS, Forms, note
from ...operations import Moments, Peaks
from ..words import Words
from .calls import Call, Layout, Plan
from .plain import plain_results
from .trial import Variant, fault_of, variant_of

OLDEST_CARD = 80  # Older ones multiply neither bfloat16 nor TF32.
# A kernel compiles in about a second, for which small data should not wait.
_FEWEST_ENTRIES = 2**20
_SHORTEST_ROW = 2**16
# The kernels share out the columns, so a tall block would leave most of a card idle.
_TALLEST = 4
_MOST_ROWS, _MOST_COLUMNS, _MOST_VECTORS = 2**16, 2**31 - 2**20, 2**14  # They count these in 32 bits.
_LARGEST_CODE = 256  # Every stored type holds a whole number up to this exactly, or not at all.
_MOST_FOR_OWN_MEANS = 128
_LEAST_PEAK = 1e-15
_STORED_TYPES = ("float32", "float16", "bfloat16", "int8", "uint8", "int16", "bool")


@functools.cache
def why_not_triton(needs_interpreter: bool) -> str | None:
    """Return why the kernels cannot be loaded for a card, or for the interpreter; or None."""
    try:
        from .kernels import loader
    except Exception as error:  # A broken or foreign installation may raise anything.
        return "Triton is not installed" if getattr(error, "name", "") == "triton" else _described(error)
    return (
        None
        if needs_interpreter == loader.INTERPRETED
        else f"TRITON_INTERPRET=1 is {'not ' * needs_interpreter}set"
    )


@functools.lru_cache(maxsize=256)
def _planned(
    call: Call, layout: Layout, dtype: Any, has_centre: bool, has_factors: bool
) -> tuple[Plan, Variant]:
    from .kernels import PLANS

    variant = variant_of(call, layout, str(dtype).rpartition(".")[2], has_centre, has_factors)
    return PLANS[call.operation](call, layout), variant


def _described(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"


class TritonForms(Forms):
    """A library's subclass says where an array lies, and runs a plan on its own memory and stream."""

    name = "Triton"
    operations = (
        "moments",
        "extremes",
        "gram",
        "centred_gram",
        "left",
        "right",
        "cutoff",
        "peaks",
        "resampled",
    )
    reads_lazily = True
    reads_words = True
    keeps_own_record = True

    def __init__(self) -> None:
        self.faults: dict[tuple[Any, Variant], str | None] = {}  # On each device, None for a sound variant.

    # What a library supplies

    def why_not_here(self, *arrays: Array) -> str | None:
        """Return why no kernel can read these arrays where they are, or None. Some may be None."""
        raise NotImplementedError

    def describe(self, stored: Array, count: int) -> tuple[Any, Layout]:
        """Return the array's device, and its layout."""
        raise NotImplementedError

    def place(self, values: np.ndarray, type_name: str, device: Any) -> Array:
        raise NotImplementedError

    def execute(self, plan: Plan, arrays: tuple[Array, ...], may_overwrite: bool) -> tuple[Array, ...]:
        raise NotImplementedError

    def may_wait(self, stored: Array) -> bool:
        """Return whether the host may wait for the device now, as a first use must."""
        return True

    def apply(self, call: Call, *arrays: Array) -> tuple[Array, ...]:
        """Return `results`, by way of whatever the library needs for its gradients and its compiler."""
        return self.results(call, arrays, may_overwrite=True)

    # The choice

    def declines(self, operation: str, subject: Any, *arguments: Any) -> str | None:
        is_block = type(subject) is Block
        is_packed = is_block and type(subject.stored) is Words
        if is_block:
            rows = arguments[0] if operation in ("left", "right") else None
            arrays = (
                subject.stored.words if is_packed else subject.stored,
                subject.centre,
                subject.factors,
                rows,
            )
        elif operation == "resampled":
            if arguments[0].ndim != 3 or getattr(arguments[0], "requires_grad", False):
                return "it takes no stack, and has no gradient"
            arrays = (arguments[0][0, ...], None, None, subject)
        else:
            arrays = (subject, None, None, arguments[0] if operation == "cutoff" else None)
        # The sizes come last, since a comparison would tie an exported program to them.
        reason = self.why_not_here(*arrays) or (
            _why_not_block(operation, subject, arguments) if is_block else None
        )
        if reason:
            return reason
        if not is_block and "float32" not in str(arrays[0].dtype):
            return "it takes float32"
        for array in arrays:
            if array is not None and array.ndim != 2:
                return "it takes no stack"

        n, d = (subject.stored if is_packed else arrays[0]).shape
        if (
            n > _MOST_ROWS
            or d > _MOST_COLUMNS
            or (arrays[3] is not None and arrays[3].shape[0] > _MOST_VECTORS)
        ):
            return "an axis is too long"
        if SETTINGS.mode == "interpret":
            return None
        if d < _SHORTEST_ROW if operation in ("cutoff", "peaks") else n * d < _FEWEST_ENTRIES:
            return "the data is small"
        return "the data is tall" if n > _TALLEST * d else None

    def planned(
        self, call: Call, stored: Array, centre: Array, factors: Array, rows: Array
    ) -> tuple[Any, Plan, Variant]:
        """Return a call's device, its plan, and the small call that stands for it."""
        device, layout = self.describe(stored, 0 if rows is None else rows.shape[0])
        if call.n_packed:
            layout = layout._replace(n=call.n_packed, is_packed=True)
        return device, *_planned(call, layout, stored.dtype, centre is not None, factors is not None)

    def results(
        self, call: Call, arrays: tuple[Array, ...], may_overwrite: bool = False
    ) -> tuple[Array, ...]:
        """Run a call's kernels if they have been seen to work, and else its plain body."""
        stored = arrays[0]
        device, plan, variant = self.planned(call, *arrays)
        key = device, variant
        if key not in self.faults and self.may_wait(stored):
            # On a thread of its own, it is outside any trace, graph or mode of the caller.
            with ThreadPoolExecutor(1, "hdlss-trial") as thread:
                self.faults[key] = thread.submit(self._trial, variant, device).result()

        fault = self.faults.get(key, "its first use must not be captured in a graph")
        if fault is None:
            try:
                found = self.execute(plan, arrays, may_overwrite)
            except Exception as error:
                fault = _described(error)
                if not backend_of(stored).is_out_of_memory(error):
                    self.faults[key] = fault
        if SETTINGS.record is not None:
            note(self.name, call.operation, fault)
        return found if fault is None else plain_results(call, *arrays)

    def known_faults(self) -> list[str]:
        faults = {
            f"{variant.call.operation} failed: {fault}"
            for (_, variant), fault in self.faults.items()
            if fault
        }
        return sorted(faults)

    def _trial(self, variant: Variant, device: Any) -> str | None:
        def run(call: Call, *arrays: Array) -> tuple[Array, ...]:
            return self.execute(self.planned(call, *arrays)[1], arrays, False)

        try:
            return fault_of(variant, lambda values, type_name: self.place(values, type_name, device), run)
        except Exception as error:  # Triton lacks a C compiler, say, or the kernel does not fit the card.
            return _described(error)

    # The forms

    def _of_block(
        self, operation: str, block: Block, rows: Array = None, other: Block | None = None
    ) -> tuple[Array, ...]:
        _, has_gaps, steps, entries = block.coding
        gap_code = steps[0].code if steps else None  # type: ignore[attr-defined]
        stored, n_packed = block.stored, 0
        if type(stored) is Words:
            stored, n_packed = stored.words, stored.shape[0]
        other_entries = None if other is None else other.coding.entries
        call = Call(
            operation, has_gaps and block.seen is None, gap_code, entries, 0.0, n_packed, other_entries
        )
        return self.apply(call, stored, block.centre, block.factors, rows)

    def moments(self, block: Block, with_lengths: bool = True) -> Moments:
        (found,) = self._of_block("moments", block)
        counts = found[:1, :] if block.coding.has_gaps else block.stored.shape[0]
        mean = found[1:2, :] + 0  # A fit keeps it, and should not keep the other rows alive.
        return Moments(counts, mean, found[2:, :] if with_lengths else None, block._replace(centre=mean))

    def extremes(self, block: Block) -> tuple[Array, Array]:
        stored = block.stored
        fixed = stored if type(stored) is Words else backend_of(stored).stop_gradient(stored)
        (found,) = self._of_block("extremes", Block(fixed, block.coding))
        return found[0, :], found[1, :]

    def gram(self, block: Block, other: Block | None = None) -> Array:
        return self._of_block("gram", block, None, other)[0]

    def centred_gram(self, block: Block) -> tuple[Array, ...]:
        return tuple(self._of_block("centred_gram", block))

    def left(self, block: Block, rows: Array) -> Array:
        return self._of_block("left", block, rows)[0]

    def right(self, block: Block, rows: Array) -> Array:
        return self._of_block("right", block, rows)[0]

    def cutoff(self, rows: Array, mass: Array, tolerance: float) -> Array:
        return self.apply(Call("cutoff", tolerance=tolerance), rows, None, None, mass)[0]

    def peaks(self, rows: Array, tolerance: float) -> Peaks:
        (found,) = self.apply(Call("peaks", tolerance=tolerance), rows, None, None, None)
        return Peaks(backend_of(rows).stop_gradient(found[:, :1]), found[:, 1:])

    def resampled(self, patterns: Array, tested: Array, nuisance: Array | None, least: float) -> Array:
        xp = backend_of(tested).xp
        peak = xp.clip(xp.max(xp.abs(tested)), _LEAST_PEAK, None)  # In its unit, float16 holds every entry.
        matrices = tested / peak if nuisance is None else xp.concat([tested / peak, nuisance], axis=0)
        n_tested = tested.shape[0]
        call = Call("resampled", tolerance=least, n_tested=n_tested, n_nuisance=matrices.shape[0] - n_tested)
        stored = xp.reshape(matrices, (-1, tested.shape[-1]))
        return (
            self.apply(call, stored, None, None, xp.astype(patterns, tested.dtype, copy=False))[0] * peak**2
        )


def _why_not_block(operation: str, block: Block, arguments: tuple[Any, ...]) -> str | None:
    stored, coding, centre, _, _, basis, seen = block
    is_packed = type(stored) is Words
    is_narrow = is_packed or str(stored.dtype).rpartition(".")[2] in _STORED_TYPES
    if not is_narrow or "float32" not in str(coding.dtype):
        return "it computes in float32, from half precision and small integers too"
    if basis is not None or (seen is not None and centre is not None):
        return "covariates and weights are removed first, a part of the data at a time"
    if coding.steps:
        step = coding.steps[0]
        is_code = type(step) is GapCode and abs(step.code) <= _LARGEST_CODE and step.code == int(step.code)
        if len(coding.steps) > 1 or not is_code or is_packed:
            return "the values are decoded first, a part of the data at a time"
    if operation == "gram" and arguments:
        other = arguments[0]
        is_marks = "values" not in (coding.entries, other.coding.entries) and other.stored is stored
        if not is_marks or block.factors is not None or other.factors is not None:
            return "it takes one block, or two of marks"
    if operation == "centred_gram" and (
        stored.shape[-2] > _MOST_FOR_OWN_MEANS or coding.has_gaps or coding.steps or is_packed
    ):
        return "the means take a read of their own, with many samples or with gaps"
    return None
