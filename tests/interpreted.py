"""Run the Triton kernels without a card, and count what a call would ask of one."""

import contextlib
import os
import sys
from collections import Counter

import numpy as np
import pytest

from hdlss_backends import forms
from hdlss_backends.tuned.triton_forms import family, plain
from support import needs


def _launch(kernel, grid, *arguments, **options):
    with np.errstate(all="ignore"):  # A card does not warn of overflow either.
        kernel[grid](*arguments, **options)


def _on_raw_addresses(monkeypatch):
    """The interpreter would copy its arguments by way of PyTorch. These already lie on the host."""
    executor = needs("triton.runtime.interpreter").GridExecutor
    monkeypatch.setattr(executor, "_init_args_hst", lambda self, arguments, options: (arguments, options))
    monkeypatch.setattr(executor, "_restore_args_dev", lambda *arguments: None)


@contextlib.contextmanager
def kernels_for(library, monkeypatch):
    name = library.name
    if name.split("-")[0] not in ("torch", "jax", "cupy", "stubbed"):
        pytest.skip("Triton serves PyTorch, JAX and CuPy")
    needs("triton")
    if name in ("torch", "jax", "torch-cpu", "jax-cpu") and os.environ.get("TRITON_INTERPRET") != "1":
        pytest.skip("on a CPU, the kernels need TRITON_INTERPRET=1")

    if "jax" in name:  # A form is chosen, and so recorded, only while a function is traced.
        needs("jax").clear_caches()
    if name in ("jax", "jax-cpu"):
        from hdlss_backends.tuned.triton_forms import on_jax

        _on_raw_addresses(monkeypatch)
        monkeypatch.setattr(on_jax, "PLATFORM", "cpu")
        monkeypatch.setattr(on_jax, "least_capability", lambda: 90)
        monkeypatch.setattr(on_jax, "address_of", lambda buffer: np.asarray(buffer).ctypes.data)
        monkeypatch.setattr(on_jax, "launcher_for", lambda context, buffer: _launch)
        monkeypatch.setattr("hdlss_backends._jax.JaxBackend.prefers_numpy", lambda self, array: False)
    if name == "stubbed-cupy":
        from hdlss_backends.tuned.triton_forms import on_cupy
        from hdlss_backends.tuned.triton_forms.kernels import launching

        _on_raw_addresses(monkeypatch)
        monkeypatch.setattr(on_cupy, "why_not_triton", lambda needs_interpreter: family.why_not_triton(True))
        monkeypatch.setattr(on_cupy, "_capability", lambda device: 90)
        monkeypatch.setattr(launching, "launcher", lambda device, stream: _launch)
    with forms.in_mode("interpret"), np.errstate(all="ignore"):
        yield


def _counted_and_plain(counts):
    """Return a stand-in for running a call's kernels: it counts their launches, and takes the plain body."""
    from torch.utils._python_dispatch import _disable_current_modes

    def results(self, call, arrays, may_overwrite=False):
        plan = self.planned(call, *arrays)[1]
        plan.run(
            lambda *arguments, **options: counts.update(["launches"]), *arrays, *[None] * len(plan.buffers)
        )
        counts["launches"] += 1  # for adding up the parts
        before = counts.copy()
        with _disable_current_modes(), forms.in_mode("auto"):
            found = plain.plain_results(call, *arrays)
        counts.subtract(counts - before)
        return found

    return results


def count(call, n_features, runs_kernels=True):
    """Return a call's launches, reads and Python calls, and the bytes that it moves outside our kernels.

    It must work on PyTorch's CPU tensors, in the mode `interpret`. Large data needs `runs_kernels=False`,
    and its Python calls are then not counted.
    """
    import torch
    from torch.utils import _pytree
    from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
    from triton.runtime.interpreter import InterpretedFunction

    from hdlss_backends._torch import TorchBackend

    counts = Counter()
    interpret, to_host, asarray = InterpretedFunction.run, TorchBackend.to_host, TorchBackend.asarray

    def launch(self, *arguments, **options):
        counts["launches"] += 1
        profiler = sys.getprofile()
        sys.setprofile(None)
        with _disable_current_modes():
            interpret(self, *arguments, **options)
        sys.setprofile(profiler)

    def read(self, array):
        counts["reads"] += 1
        counts["bytes read"] += array.nbytes
        return to_host(self, array)

    def send(self, *arguments):
        sent = asarray(self, *arguments)
        counts["sends"] += 1
        counts["bytes sent"] += sent.nbytes
        return sent

    class Operations(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, arguments=(), options=None):
            if operation.namespace == "hdlss":  # What is inside it counts.
                with self:
                    keys = torch.DispatchKeySet(torch.DispatchKey.CPU)
                    return operation.redispatch(keys, *arguments, **options or {})
            result = operation(*arguments, **options or {})
            name = operation.__name__
            if not operation.is_view and "empty" not in name and "view" not in name:
                tensors = filter(torch.is_tensor, _pytree.tree_leaves((arguments, result)))
                counts["launches"] += 1
                counts["reads"] += "local_scalar" in name
                counts["bytes"] += sum(tensor.nbytes for tensor in tensors if n_features in tensor.shape)
            return result

    def on_call(frame, event, argument):
        counts["calls"] += event in ("call", "c_call")

    with pytest.MonkeyPatch.context() as patch:
        calls = 0
        if runs_kernels:
            patch.setattr(InterpretedFunction, "run", launch)
            call()  # A kernel's first use is compared with its plain body.
            counts.clear()
            sys.setprofile(on_call)
            try:
                call()
            finally:
                sys.setprofile(None)
            calls = counts["calls"]
            counts.clear()
        else:
            patch.setattr(family.TritonForms, "results", _counted_and_plain(counts))
        patch.setattr(TorchBackend, "to_host", read)
        patch.setattr(TorchBackend, "asarray", send)
        with Operations():
            call()
    counts["calls"] = calls
    return counts
