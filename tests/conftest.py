import contextlib
import os
import shutil
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

import hdlss
import interpreted
import stubbed_cupy
from hdlss_backends import backend_of
from support import LIBRARIES, ON_STUBBED_CUPY, libraries_on

if ON_STUBBED_CUPY:
    stubbed_cupy.install()


STATUS = pytest.StashKey[int]()
CHOSEN = pytest.StashKey[list]()


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the slow tests, and eager JAX")
    parser.addoption(
        "--device",
        help="run only the shared tests, on each library that has this device: cuda, cuda:1, mps, xpu, gpu "
        "or cpu. Name one library as in torch/cuda or dpnp/gpu.",
    )
    parser.addoption("--omit-passed", metavar="REPORT", help="leave out what passed in this JUnit XML report")


def pytest_generate_tests(metafunc):
    if "library" in metafunc.fixturenames:
        libraries = metafunc.config.stash[CHOSEN]
        marker = metafunc.definition.get_closest_marker("usual_libraries")
        if marker and not metafunc.config.getoption("device"):
            libraries = [library for library in libraries if library.name in marker.args]
        metafunc.parametrize("library", libraries, indirect=True, ids=lambda library: library.name)


def pytest_report_header(config):
    return f"libraries: {', '.join(library.name for library in config.stash[CHOSEN])}"


def pytest_collection_modifyitems(config, items):
    if config.getoption("device"):
        items[:] = [item for item in items if "library" in item.fixturenames]
    for item in () if config.getoption("slow") or config.getoption("device") else items:
        library = getattr(item, "callspec", None) and item.callspec.params.get("library")
        # Outside jit, JAX compiles each small operation apart.
        if item.get_closest_marker("slow") or getattr(library, "name", None) == "jax":
            item.add_marker(pytest.mark.skip(reason="slow: pass --slow"))
    for item in items:
        if "_asymptotic" in item.name:  # the shared tests' data is too small for the limit laws
            item.add_marker(pytest.mark.filterwarnings("ignore::hdlss.warnings.ApproximationWarning"))
    # So that a second run, with more installed, completes a first one.
    if report := config.getoption("omit_passed"):
        cases = ElementTree.parse(report).iter("testcase")
        passed = {
            (case.get("classname").rpartition(".")[2], case.get("name")) for case in cases if not len(case)
        }
        items[:] = [item for item in items if (item.path.stem, item.name) not in passed]


def pytest_configure(config):
    # The workers inherit this. They use every core already, and idle BLAS threads would slow them.
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OMP_NUM_THREADS", "1")
    # The tests' arrays are small, so JAX spends its time compiling.
    os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    config.addinivalue_line("markers", "usual_libraries(*names): only on these, unless --device chooses")
    device = config.getoption("device")
    # JAX would take most of a card's memory, which the other libraries and workers need too.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if not shutil.which("nvidia-smi"):  # With no card, the Triton kernels run in its interpreter.
        os.environ.setdefault("TRITON_INTERPRET", "1")
    config.stash[CHOSEN] = libraries_on(device) if device else LIBRARIES


@pytest.hookimpl(trylast=True)
def pytest_unconfigure(config):
    if ON_STUBBED_CUPY:  # CuPy's finalisers would call the stubs after they are gone
        sys.stdout.flush()
        os._exit(config.stash.get(STATUS, 1))


def pytest_sessionfinish(session, exitstatus):
    session.config.stash[STATUS] = int(exitstatus)


@pytest.fixture
def two_threads():
    """BLAS on two threads, so that large fits take the threaded path."""
    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    before = [library.num_threads for library in libraries]
    for library in libraries:
        library.set_num_threads(2)
    yield
    for library, count in zip(libraries, before, strict=True):
        library.set_num_threads(count)


@pytest.fixture
def library(request):
    """Every array library and device, with float64 where it has it."""
    if reason := request.param.unavailable():
        pytest.skip(reason)
    with contextlib.ExitStack() as stack:
        if request.param.name.startswith("jax"):
            import jax

            stack.enter_context(jax.enable_x64())
        yield request.param


@pytest.fixture
def computing(library):
    """For tests of inner functions, which expect the device and the precision that a public one has set."""
    like = library(np.zeros(1))
    with backend_of(like).computing(like, ()):
        yield


@pytest.fixture
def with_kernels(library, monkeypatch):
    """The library, with the Triton kernels at any size: on its card, or else in Triton's interpreter."""
    with interpreted.kernels_for(library, monkeypatch):
        yield library


@pytest.fixture(scope="session")
def real_data():
    """Load one of the data sets that cannot ship with the project, as (X, y)."""

    def load(name):
        path = Path(os.environ.get("HDLSS_DATA", "")) / f"{name}.npz"
        if not path.is_file():
            pytest.skip(f"set HDLSS_DATA to a folder that holds {name}.npz")
        with np.load(path) as stored:
            return stored["X"].astype(float), stored["y"]

    return load


@pytest.fixture(scope="session")
def hapmap():
    file = Path(os.environ.get("HDLSS_DATA", ""), "plink", "hapmap3.bed")
    if not file.is_file():
        pytest.skip("set HDLSS_DATA to a folder that holds plink/hapmap3.bed")
    return hdlss.open_plink(file)
