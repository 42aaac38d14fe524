"""A CUDA runtime whose memory is the host's, and whose kernels do nothing."""

import collections
import ctypes
import importlib
import os
import re
import sys
import tempfile

counts = collections.Counter()

_HOST_TO_DEVICE, _DEVICE_TO_HOST = 1, 2
_ATTRIBUTES = {1: 1024, 8: 49152, 10: 32, 16: 108, 39: 2048, 75: 8, 76: 0}  # limits and version of a device
_MEMORY = 40 << 30
_alive, _buffers, _pinned, _current = [], {}, set(), [0]


def _c_type(declaration):
    if declaration.startswith("PyObject"):
        return ctypes.py_object
    if re.match(r"int\b", declaration) or "MemoryKind" in declaration:
        return ctypes.c_int
    return ctypes.c_uint if declaration == "unsigned int" else ctypes.c_size_t


def _replace(module, **functions):
    """For Python callers, and for Cython modules that are imported later and call through a capsule."""
    read_name = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    make = ctypes.PYFUNCTYPE(ctypes.py_object, *[ctypes.c_void_p] * 3)(("PyCapsule_New", ctypes.pythonapi))
    for name, function in functions.items():
        capsule = module.__pyx_capi__[name]
        result, _, listed = ctypes.string_at(read_name(capsule)).decode().rstrip(")").partition("(")
        parameters = [] if listed == "void" else [part.strip() for part in listed.split(",")]
        used = next((place for place, part in enumerate(parameters) if "skip_dispatch" in part), None)
        prototype = ctypes.PYFUNCTYPE(_c_type(result.strip()), *map(_c_type, parameters))
        callback = prototype(lambda *arguments, function=function, used=used: function(*arguments[:used]))
        _alive.append((capsule, callback))
        module.__pyx_capi__[name] = make(ctypes.cast(callback, ctypes.c_void_p), read_name(capsule), None)
        setattr(module, name, function)


def _allocate(size, flags=0):
    counts["bytes allocated"] += size
    buffer = ctypes.create_string_buffer(size + 16)
    _buffers[ctypes.addressof(buffer)] = buffer
    return ctypes.addressof(buffer)


def _allocate_pinned(size, flags):
    _pinned.add(address := _allocate(size))
    return address


def _free(address):
    _pinned.discard(address)
    _buffers.pop(address, None)


def _copy(target, source, size, kind, stream=0):
    counts["copies"] += 1
    counts["host reads"] += kind == _DEVICE_TO_HOST
    if kind == _HOST_TO_DEVICE:
        counts["bytes sent"] += size
        counts["last source"] = source
        counts["pinned bytes sent"] += size * (source in _pinned)
    ctypes.memmove(target, source, size)


def _fill(address, value, size, stream=0):
    ctypes.memset(address, value, size)


def _launch(*arguments, **keywords):
    counts["launches"] += 1


def _always(value):
    return lambda *arguments, **keywords: value


def _library_function(name):
    if "ersion" in name:
        return _always(11705)
    if name.endswith("getrsBatched"):  # it reports its status to the host
        return lambda *arguments: _fill(arguments[9], 0, 4)
    if "bufferSize" in name:
        return _always((8, 8) if name.startswith("x") else 8)
    return _always(1) if re.match(r"(xsyevj)?([cC]reate|[dD]estroy|[sS]et|[gG]et)", name) else _launch


def install():
    if "cupy" in sys.modules:
        raise RuntimeError("The driver must be replaced before CuPy is imported.")
    os.environ["CUPY_CACHE_DIR"] = tempfile.mkdtemp()
    from cupy_backends.cuda.api import driver, runtime

    idle = [
        "deviceSynchronize",
        "streamSynchronize",
        "eventRecord",
        "eventSynchronize",
        "eventDestroy",
        "_ensure_context",
    ]
    zero = ["streamIsCapturing", "eventQuery", "deviceCanAccessPeer"]
    _replace(runtime, **dict.fromkeys(idle, _always(None)), **dict.fromkeys(zero, _always(0)))
    _replace(runtime, malloc=_allocate, hostAlloc=_allocate_pinned, free=_free, freeHost=_free)
    _replace(runtime, pointerGetMemoryType=lambda address: int(address in _pinned))
    _replace(runtime, memcpy=_copy, memcpyAsync=_copy, memset=_fill, memsetAsync=_fill)
    _replace(
        runtime,
        getDevice=lambda: _current[0],
        setDevice=lambda device: _current.__setitem__(0, device),
        getDeviceCount=_always(2),
        deviceGetAttribute=lambda attribute, device: _ATTRIBUTES.get(attribute, 1),
        getDeviceProperties=_always(
            {"name": b"none", "totalGlobalMem": _MEMORY, "warpSize": 32, "major": 8, "minor": 0}
        ),
        memGetInfo=_always((_MEMORY, _MEMORY)),
        **dict.fromkeys(["eventCreate", "eventCreateWithFlags"], _always(1)),
        **dict.fromkeys(["driverGetVersion", "runtimeGetVersion"], _always(12090)),
    )
    _replace(
        driver,
        launchKernel=_launch,
        funcGetAttribute=_always(1024),
        moduleUnload=_always(None),
        funcSetAttribute=_always(None),
    )
    _replace(driver, **dict.fromkeys(["moduleGetFunction", "moduleLoadData", "ctxGetCurrent"], _always(1)))
    libraries = importlib.import_module("cupy_backends.cuda.libs")
    for name in ("cublas", "cusolver", "nvrtc"):
        setattr(libraries, name, importlib.import_module(f"cupy_backends.cuda.libs.{name}"))
    for library in (libraries.cublas, libraries.cusolver):
        for name, value in list(vars(library).items()):
            if name[0].islower() and callable(value):
                setattr(library, name, _library_function(name))
    _replace(libraries.nvrtc, getVersion=_always((12, 9)), getSupportedArchs=_always((80,)))
    _replace_compiled_parts()


def _replace_compiled_parts():
    import cupy
    import cupyx._cusolver
    import cupyx.cusolver
    from cupy.cuda import compiler, function, thrust

    def empty_module(*arguments, **keywords):
        module = function.Module()
        module.load(b"none")
        return module

    def batched_qr(matrices, mode):
        count, height, width = matrices.shape
        counts["launches"] += 2 * count
        rank = min(height, width)
        return cupy.empty((count, height, rank), matrices.dtype), cupy.empty(
            (count, rank, width), matrices.dtype
        )

    compiler._compile_module_with_cache = empty_module
    thrust.sort = thrust.argsort = _launch
    cupyx.cusolver.check_availability = cupyx._cusolver.check_availability = _always(True)
    cupyx.cusolver._geqrf_orgqr_batched = batched_qr
    cupy.cuda.set_allocator(None)
