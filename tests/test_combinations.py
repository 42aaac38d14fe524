"""Functions, options, sources, libraries and types, drawn together and held to float64 NumPy."""

import tempfile
import traceback
import warnings
from pathlib import Path

import bed_reader
import dask.array
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, event, given, settings
from hypothesis import strategies as st
from scipy import sparse

import hdlss
from hdlss_backends import to_host
from support import ANALYSES, Watched, arrays_of, assert_close, spiked

N = 24
ROWS = np.arange(N)
SOURCES = {
    "array": np.asarray,
    "frame": lambda X: pd.DataFrame(X).add_prefix("g"),
    "file": Watched,
    "sparse": sparse.csr_array,
    "dask": lambda X: dask.array.from_array(X, (10, 70)),
    "tree": lambda X: hdlss.from_tree({"a": X[:, :7], "b": X[:, 7:]}),
    "batches": lambda X: hdlss.from_batches(iter([X[:5], X[5:16], X[16:]])),
}
OPTIONS = {
    "standardize": [True],
    "covariates": [{"batch": ROWS // 8}, {"batch": np.minimum(ROWS // 2, 1), "age": np.cos(ROWS)}],
    "weights": [1.0 + ROWS % 3, np.where(np.isin(ROWS, [4, 9]), 0.0, 1.0), "auto"],
    "solver": ["krylov"],
}
# These choose among near ties, so that float32 may rightly give another answer.
DISCRETE = (
    "augmented",
    "correlation",
    "threshold",
    "theoretical",
    "regularized",
    "cluster",
    "k_means",
    "sparse",
)


def outcome(call):
    """The result, or None for a refusal. Only the library's own `raise` is one."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hdlss.HdlssWarning)
        try:
            return call()
        except (TypeError, ValueError) as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            if Path(hdlss.__file__).parent not in Path(last.filename).parents or "raise" not in last.line:
                raise
            return None


def assert_agree(found, expected, tolerance, name):
    assert (found is None) == (expected is None)
    if expected is None:
        return
    found, expected = arrays_of(found), arrays_of(expected)
    for field in expected:
        assert np.isfinite(to_host(found[field])).all(), field
        rough = tolerance > 1e-5 and (
            any(word in name for word in DISCRETE)
            or "pvalue" in field
            or to_host(found[field]).dtype.kind != "f"
        )
        if not rough and np.abs(to_host(expected[field]).astype(float)).max() > 1e-9:
            assert_close(found[field], expected[field], tolerance, field)


@st.composite
def cases(draw):
    options = {name: draw(st.sampled_from([None, None, *values])) for name, values in OPTIONS.items()}
    options = {name: value for name, value in options.items() if value is not None}
    X = spiked(N, draw(st.sampled_from([150, 150, 20]))).astype(np.float32)
    if gaps := draw(st.sampled_from([None, None, "mean", "pairwise"])):
        code = draw(st.sampled_from([np.nan, -99.0]))
        X[np.random.default_rng(0).random(X.shape) < 0.03] = code
        options |= {"missing": gaps, "missing_value": code}
    return X, options


def drawn(n_examples, **strategies):
    """A test over the host's libraries, with options, up to three analyses, and what else it asks for."""
    names = st.lists(st.sampled_from(sorted(ANALYSES)), min_size=1, max_size=3, unique=True)
    seeded = settings(
        max_examples=n_examples,
        deadline=None,
        derandomize=True,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    libraries = pytest.mark.usual_libraries("numpy", "strict-device1", "torch")
    return lambda test: libraries(seeded(given(case=cases(), names=names, **strategies)(test)))


def compare(data, X, placed, options, names, tolerance):
    """Direct, prepared and reloaded answers for `data`, which holds the values of `X`."""
    place = {} if data is placed else {"like": placed}
    prepared = outcome(lambda: hdlss.prepare(data, **options, **place))
    for name in names:
        run = ANALYSES[name]
        expected = outcome(lambda: run(X.astype(float), **options))  # noqa: B023
        event("refused" if expected is None else "answered")
        found = outcome(lambda: run(data, **options, **place))  # noqa: B023
        assert_agree(found, expected, tolerance, name)
        if expected is not None:
            assert_agree(outcome(lambda: run(prepared, **options)), expected, tolerance, name)  # noqa: B023
        if isinstance(found, hdlss.PCAResult):
            with tempfile.TemporaryDirectory() as folder:
                found.save(Path(folder, "fit"))
                loaded = hdlss.load(Path(folder, "fit"), like=placed)
            new = {"covariates": options.get("covariates"), **place}
            again, direct = (outcome(lambda: fit.transform(data, **new)) for fit in (loaded, found))  # noqa: B023
            assert_agree(again, direct, tolerance / 1000, name)


def on(library, X):
    """Place an array in its own type, unless the device has only float32."""
    return library.convert(X) if library.dtype == np.float64 else library(X)


@drawn(120, source=st.sampled_from(sorted(SOURCES)), dtype=st.sampled_from([np.float64, np.float32]))
def test_a_combination_agrees_with_numpy_or_is_refused(library, case, names, source, dtype):
    X, options = case
    placed = on(library, X.astype(dtype))
    data = placed if source == "array" else SOURCES[source](X.astype(dtype))
    compare(data, X, placed, options, names, 1e-6 if dtype is library.dtype is np.float64 else 5e-3)


def as_counts(X, folder):
    reads = np.round(np.exp(5 + np.nan_to_num(X) / 4) * (1 + ROWS[:, None] / N))
    counts = hdlss.from_counts(reads)
    sizes = counts.library_sizes[:, None]
    prior = 2 * sizes / sizes.mean()
    return counts, np.log2(1e6 * (reads[:, counts.kept] + prior) / (sizes + 2 * prior))


def as_genotypes(X, folder):
    calls = np.clip(np.round(1 + (X - np.nanmean(X, axis=0)) / 2), 0, 2)
    bed_reader.to_bed(Path(folder, "panel.bed"), calls)
    return hdlss.open_plink(Path(folder, "panel.bed")), calls


@drawn(40, encode=st.sampled_from([as_counts, as_genotypes]))
def test_a_source_that_decodes_agrees_with_its_values(library, case, names, encode):
    X, options = case
    X = np.where(options.pop("missing_value", None) == X, np.nan, X).astype(float)
    with tempfile.TemporaryDirectory() as folder:
        data, values = encode(X, folder)
        compare(data, values, on(library, values), options, names, 5e-3)
