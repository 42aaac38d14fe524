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
    operations = ("moments", "extremes", "gram", "centred_gram", "left", "right", "cutoff", "peaks")
    reads_lazily = True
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
        if is_block:
            rows = arguments[0] if operation in ("left", "right") else None
            arrays = (subject.stored, subject.centre, subject.factors, rows)
        else:
            arrays = (subject, None, None, arguments[0] if operation == "cutoff" else None)
        # The sizes come last, since a comparison would tie an exported program to them.
        reason = self.why_not_here(*arrays) or (
            _why_not_block(operation, subject, arguments) if is_block else None
        )
        if reason:
            return reason
        if not is_block and "float32" not in str(subject.dtype):
            return "it takes float32"
        for array in arrays:
            if array is not None and array.ndim != 2:
                return "it takes no stack"

        n, d = arrays[0].shape
        if (
            n > _MOST_ROWS
            or d > _MOST_COLUMNS
            or (arrays[3] is not None and arrays[3].shape[0] > _MOST_VECTORS)
        ):
            return "an axis is too long"
        if SETTINGS.mode == "interpret":
            return None
        if n * d < _FEWEST_ENTRIES if is_block else d < _SHORTEST_ROW:
            return "the data is small"
        return "the data is tall" if n > _TALLEST * d else None

    def results(
        self, call: Call, arrays: tuple[Array, ...], may_overwrite: bool = False
    ) -> tuple[Array, ...]:
        """Run a call's kernels if they have been seen to work, and else its plain body."""
        stored, centre, factors, rows = arrays
        device, layout = self.describe(stored, 0 if rows is None else rows.shape[0])
        plan, variant = _planned(call, layout, stored.dtype, centre is not None, factors is not None)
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
            layout = self.describe(arrays[0], variant.k)[1]
            return self.execute(_planned(call, layout, arrays[0].dtype, False, False)[0], arrays, False)

        try:
            return fault_of(variant, lambda values, type_name: self.place(values, type_name, device), run)
        except Exception as error:  # Triton lacks a C compiler, say, or the kernel does not fit the card.
            return _described(error)

    # The forms

    def _of_block(self, operation: str, block: Block, rows: Array = None) -> tuple[Array, ...]:
        _, has_gaps, steps, entries = block.coding
        gap_code = steps[0].code if steps else None  # type: ignore[attr-defined]
        call = Call(operation, has_gaps and block.seen is None, gap_code, entries)
        return self.apply(call, block.stored, block.centre, block.factors, rows)

    def moments(self, block: Block, with_lengths: bool = True) -> Moments:
        (found,) = self._of_block("moments", block)
        counts = found[:1, :] if block.coding.has_gaps else block.stored.shape[0]
        mean = found[1:2, :] + 0  # A fit keeps it, and should not keep the other rows alive.
        return Moments(counts, mean, found[2:, :] if with_lengths else None, block._replace(centre=mean))

    def extremes(self, block: Block) -> tuple[Array, Array]:
        fixed = Block(backend_of(block.stored).stop_gradient(block.stored), block.coding)
        (found,) = self._of_block("extremes", fixed)
        return found[0, :], found[1, :]

    def gram(self, block: Block) -> Array:
        return self._of_block("gram", block)[0]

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


def _why_not_block(operation: str, block: Block, arguments: tuple[Any, ...]) -> str | None:
    stored, coding, centre, _, _, basis, seen = block
    if str(stored.dtype).rpartition(".")[2] not in _STORED_TYPES or "float32" not in str(coding.dtype):
        return "it computes in float32, from half precision and small integers too"
    if basis is not None or (seen is not None and centre is not None):
        return "covariates and weights are removed first, a part of the data at a time"
    if coding.steps:
        step = coding.steps[0]
        is_code = type(step) is GapCode and abs(step.code) <= _LARGEST_CODE and step.code == int(step.code)
        if len(coding.steps) > 1 or not is_code:
            return "the values are decoded first, a part of the data at a time"
    if operation == "gram" and arguments:
        return "it takes one block"
    if operation == "centred_gram" and (
        stored.shape[-2] > _MOST_FOR_OWN_MEANS or coding.has_gaps or coding.steps
    ):
        return "the means take a read of their own, with many samples or with gaps"
    return None
