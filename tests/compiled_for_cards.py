"""Compile every kernel for a card that is not there: `python compiled_for_cards.py CAPABILITY`.

It prints each kernel's name and the shared memory that it needs.
"""

import sys

import triton
from triton.backends.compiler import GPUTarget

from hdlss_backends.tuned.triton_forms.calls import Call, Layout
from hdlss_backends.tuned.triton_forms.kernels import PLANS
from hdlss_backends.tuned.triton_forms.kernels.launching import Pointer

CAPABILITY = int(sys.argv[1])


class Card:
    def get_current_device(self):
        return 0

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        return GPUTarget("cuda", CAPABILITY, 32)


def launch(kernel, grid, *arguments, **options):
    compiled = kernel.warmup(*arguments, grid=grid, enable_fp_fusion=True, **options)
    print(kernel.__name__, compiled.metadata.shared)


def compile_call(call, n, d, count=0, type_name="float32", is_centred=True):
    steps = (1, -(-n // 16)) if call.n_packed else (d, 1)
    plan = PLANS[call.operation](call, Layout(n, d, *steps, count, CAPABILITY, call.n_packed > 0))
    floats = Pointer(1024, "float32")
    centring = floats if is_centred else None
    buffers = [Pointer(1024, name) for _, name in plan.buffers]
    plan.run(launch, Pointer(1024, type_name), centring, centring, floats if count else None, *buffers)


triton.runtime.driver.set_active(Card())
# These are the largest tiles of each kernel, with Triton's prefetch and with ours, and each way of decoding.
for width, gaps, stored in ((4096, {}, "float32"), (4099, {"has_gaps": True, "gap_code": -1.0}, "int8")):
    compile_call(Call("moments", **gaps), 100, width, type_name=stored, is_centred=False)
    compile_call(Call("gram", **gaps), 100, width, type_name=stored)
    compile_call(Call("left", **gaps), 100, width, 5, stored)
    compile_call(Call("left", **gaps), 112, width, 112, stored)
    compile_call(Call("right", **gaps), 100, width, 5, stored)
packed = {"has_gaps": True, "n_packed": 2500}
compile_call(Call("moments", **packed), 2500, 4099, type_name="int32", is_centred=False)
compile_call(Call("left", **packed), 2500, 4099, 16, "int32")
compile_call(Call("right", **packed), 2500, 4099, 16, "int32")
compile_call(Call("gram", True, n_packed=100), 100, 4099, type_name="int32")
compile_call(Call("gram", entries="gaps", other_entries="ones", **packed), 2500, 4099, 0, "int32", False)
for n_tested, n_nuisance in ((1, 0), (1, 1), (3, 2)):
    matrices = {"tolerance": 2e-6, "n_tested": n_tested, "n_nuisance": n_nuisance}
    compile_call(Call("resampled", **matrices), 100 * (n_tested + n_nuisance), 4099, 9999, is_centred=False)
compile_call(Call("extremes"), 100, 4096, type_name="bool", is_centred=False)
compile_call(Call("centred_gram"), 100, 4096, is_centred=False)
compile_call(Call("centred_gram"), 32, 4099, type_name="bfloat16", is_centred=False)
compile_call(Call("gram"), 1000, 4096)
compile_call(Call("gram", True, entries="observed"), 1000, 4099, type_name="float16", is_centred=False)
compile_call(Call("cutoff", tolerance=1e-6), 5, 4099, 5, is_centred=False)
compile_call(Call("peaks", tolerance=1e-6), 5, 4099, is_centred=False)
