"""Arrays that send each operation to CuPy, and then get their values from NumPy."""

import functools
import math
import operator
import types

import array_api_compat.numpy
import cupy
import numpy as np

from hdlss_backends import _cupy

from .driver import counts


def _memory(array):
    """The same bytes as a NumPy array."""
    if not array.size:
        return np.empty(array.shape, array.dtype)
    layout = {"shape": array.shape, "strides": array.strides, "typestr": f"|V{array.itemsize}", "version": 3}
    holder = types.SimpleNamespace(
        array=array, __array_interface__={**layout, "data": (array.data.ptr, False)}
    )
    return np.asarray(holder).view(array.dtype)


def _convert(value, function):
    if type(value) is Twin:
        return function(value.real_array)
    if type(value) in (list, tuple):
        return type(value)(_convert(part, function) for part in value)
    return {key: _convert(part, function) for key, part in value.items()} if type(value) is dict else value


def _traffic(function, inputs, outputs):
    """The least that an operation must move: each distinct input once, and each output."""

    def size(array):
        return array.itemsize * math.prod(
            n for n, step in zip(array.shape, array.strides, strict=True) if step
        )

    written = sum(size(array) for array in outputs if isinstance(array, cupy.ndarray))
    name = getattr(function, "__name__", "")
    if name.endswith("_like"):
        return written
    if name.endswith("sort") and inputs[0].ndim > 1:  # Thrust merges runs of 2,048 values with 8-byte keys
        merges = max(0, math.ceil(math.log2(inputs[0].size / 2048)))
        written += 2 * merges * (inputs[0].itemsize + 8) * inputs[0].size
    if name.startswith("take"):  # scattered entries come in sectors of 32 bytes
        return written + min(size(inputs[0]), 32 * outputs[0].size)
    return written + sum(length for _, length in {(array.data.ptr, size(array)) for array in inputs})


def _run(on_device, on_host, *arguments, **keywords):
    inputs, before, allocated = [], counts["launches"] + counts["copies"], counts["bytes allocated"]
    real = _convert((arguments, keywords), lambda array: inputs.append(array) or array)
    found = on_device(*real[0], **real[1])
    outputs, allocated = found if isinstance(found, tuple) else [found], counts["bytes allocated"] - allocated
    # A view costs nothing. A reduction that CuPy gives to CUB shows no launch, but it allocates its result.
    if counts["launches"] + counts["copies"] > before or allocated:
        temporaries = allocated - sum(array.nbytes for array in outputs if isinstance(array, cupy.ndarray))
        counts["operations"] += 1
        # Such as the copy of a sliced operand, which is written and then read.
        counts["bytes"] += _traffic(on_host, inputs, outputs) + 2 * max(0, temporaries)
    host_arguments, host_keywords = _convert((arguments, keywords), _memory)
    host_keywords.pop("device", None)
    with np.errstate(all="ignore"):
        expected = on_host(*host_arguments, **host_keywords)
    return _filled(found, expected, on_host, inputs)


def _filled(result, values, on_host, inputs):
    """It is no closure, since one that calls itself would keep the inputs until a garbage collection."""
    if isinstance(result, tuple):
        return tuple(_filled(*pair, on_host, inputs) for pair in zip(result, values, strict=True))
    if on_host is array_api_compat.numpy.nonzero:  # The length comes from a kernel, which has not run.
        result = cupy.empty(values.shape, result.dtype)
    if not isinstance(result, cupy.ndarray):
        return values
    assert result.shape == np.shape(values), (on_host, result.shape, np.shape(values))
    if not any(result.data.mem is array.data.mem for array in inputs):  # a view has its values already
        _memory(result)[...] = values
    return Twin(result)


class Twin:
    """Passes for a `cupy.ndarray`."""

    __class__ = cupy.ndarray
    __array_priority__, __array_ufunc__, __hash__ = 100, None, None

    def __init__(self, real_array):
        self.real_array = real_array

    def __getattr__(self, name):
        if name.startswith("__") and name != "__array__":
            raise AttributeError(name)
        value = getattr(self.real_array, name)
        return Twin(value) if isinstance(value, cupy.ndarray) else value

    def __array__(self, *arguments, **keywords):
        return self.real_array.__array__(*arguments, **keywords)  # which refuses, as on a real device

    def __len__(self):
        return len(self.real_array)


def _method(function, reflected=False):
    def method(*arguments):
        return _run(function, function, *(arguments[::-1] if reflected else arguments))

    return method


class Namespace:
    def __init__(self, on_device, on_host, only=None):
        self._on_device, self._on_host, self._only = on_device, on_host, only

    def __getattr__(self, name):
        value = getattr(self._on_device, name)
        if self._only is not None and name not in self._only:
            return value
        if isinstance(value, types.ModuleType):
            return Namespace(value, getattr(self._on_host, name))
        if (
            isinstance(value, type)
            or not callable(value)
            or name in ("finfo", "iinfo", "isdtype", "result_type")
        ):
            return value
        on_host = {"clip": np.clip, "asnumpy": np.array}.get(name) or getattr(self._on_host, name)
        function = functools.partial(_run, value, on_host)
        if name == "add":
            function.at = functools.partial(_run, value.at, np.add.at)
        return function


def install():
    for name in (
        "add",
        "sub",
        "mul",
        "truediv",
        "floordiv",
        "mod",
        "pow",
        "matmul",
        "and",
        "or",
        "rshift",
        "lshift",
    ):
        for prefix in ("", "i"):
            setattr(Twin, f"__{prefix}{name}__", _method(getattr(operator, f"__{prefix}{name}__")))
        setattr(Twin, f"__r{name}__", _method(getattr(operator, f"__{name}__"), reflected=True))
    for name in ("eq", "ne", "lt", "le", "gt", "ge", "getitem", "neg", "invert", "abs"):
        setattr(Twin, f"__{name}__", _method(getattr(operator, f"__{name}__")))
    Twin.view = _method(lambda array, dtype: array.view(dtype))
    for kind in (bool, int, float):
        setattr(Twin, f"__{kind.__name__}__", _method(kind))
    _cupy.cupy = Namespace(cupy, np, only=("asarray", "asnumpy", "bincount", "empty"))
    _cupy.CUPY.xp = Namespace(_cupy.CUPY.xp, array_api_compat.numpy)
