"""Each job's time over that of the few lines that a user would write by hand, on any device.

python -m bench.gpu --backend torch --device cuda
"""

import math
import statistics
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import hdlss
from hdlss._check import by_hand
from hdlss_backends import spans

from .measure import Bench, add_device_flags, spiked_data, with_gaps
from .report import parser_with_parts, table

_CHUNK_COLUMNS = 2**20
_BUDGET_SECONDS = 0.5
# The shape, the stored type, the share of gaps, and the targets on an H100 for the main fit and for `pca`.
FITS = [
    ((100, 1_000_000), "float32", 0, "1.0; 0.9"),
    ((100, 1_000_003), "float32", 0, "1.3; 1.2"),
    ((100, 20_000_000), "float32", 0, "0.5; 0.4"),
    ((32, 124_000_000), "bfloat16", 0, "0.45; 0.25"),
    ((1000, 1_000_000), "float32", 0, "0.4; 0.4"),
    ((64, 768), "float32", 0, "3; 2.5"),
    ((64, 9_000_000), "float32", 0.01, "1.0"),
]


def milliseconds(call):
    """Return the median of the runs that fit a short time, after one that compiles."""
    call()
    times = []
    while len(times) < 3 or (sum(times) < _BUDGET_SECONDS and len(times) < 30):
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return 1000 * statistics.median(times)


def on_device(bench, shape, type_name="float32", gaps=0.0):
    """Return spiked data. Beyond a million features it repeats itself, each time a little larger."""
    xp = bench.backend.xp
    n_samples, n_features = shape
    chunk = spiked_data((n_samples, min(n_features, _CHUNK_COLUMNS)))[0]
    placed = bench.place(with_gaps(chunk, gaps))
    dtype = getattr(xp, type_name, xp.float16)  # CuPy may lack bfloat16.
    starts = range(0, n_features, _CHUNK_COLUMNS)
    parts = [xp.astype(placed[:, : n_features - start] * (1 + start / 1e10), dtype) for start in starts]
    return xp.concat(parts, axis=1)


def _fits_the_device(bench, shape):
    """The lines by hand hold two copies in float32."""
    return 4 * 3.5 * math.prod(shape) < bench.backend.memory(bench.place(np.zeros(1, np.float32)))


def _fit_row(bench, shape, type_name, gaps, target):
    X = on_device(bench, shape, type_name, gaps)
    options = {"standardize": True, "missing": "mean"} if gaps else {}
    main, ordinary = (
        milliseconds(bench.call(lambda X, fit=fit: fit(X, 5, **options), X))
        for fit in (hdlss.automatic_sparse_pca, hdlss.pca)
    )
    complete = on_device(bench, shape, type_name) if gaps else X
    with bench.backend.computing(X, ()):
        hand = milliseconds(bench.call(by_hand, complete))
    name = f"{shape[0]:,} x {shape[1]:,}, {type_name}" + ", standardised and with gaps" * bool(gaps)
    return [name, main, ordinary, hand, main / hand, ordinary / hand, target]


def fits(bench):
    cases = [((n, max(bench.features(d), min(d, 2000))), *rest) for (n, d), *rest in FITS]
    rows = (_fit_row(bench, *case) for case in cases if _fits_the_device(bench, case[0]))
    header = ["data", "main fit, ms", "`pca`, ms", "by hand, ms", "main fit", "`pca`", "targets on an H100"]
    table("Five components, and their times over that of the four lines", header, rows)


def _largest_t(bench, X, n_resamples=9999):
    """Westfall and Young's largest t of two groups, for each permutation."""
    xp = bench.backend.xp
    centred = X - xp.mean(X, axis=0)
    centred = centred / xp.sqrt(xp.sum(centred**2, axis=0))
    order = np.random.default_rng(0).random((n_resamples, len(X))).argsort(axis=1)
    labels = bench.place(np.float32(order % 2 - 0.5))
    parts = [xp.max(xp.abs(labels @ centred[:, span]), axis=1) for span in spans(X.shape[1], 2**13)]
    return xp.max(xp.stack(parts), axis=0)


def _beside_a_peer(bench):
    """Yield each job's name, call, peer and target for the ratio."""
    X = on_device(bench, (100, bench.features(200_000)))
    groups = np.arange(100) % 2
    for test, target in ((hdlss.feature_tests, 1.0), (hdlss.cai_xia_test, 1.5)):
        ours = bench.call(lambda X, test=test: test(X, groups, rng=0), X)
        yield (
            f"`{test.__name__}`, over the largest t by hand",
            ours,
            bench.call(partial(_largest_t, bench), X),
            target,
        )
    if bench.backend.name == "torch":
        leaf = on_device(bench, (100, bench.features(1_000_000))).requires_grad_()

        def gradient(values_of):
            import torch

            return bench.call(lambda X: torch.autograd.grad(values_of(X).sum(), X)[0], leaf)

        def values_by_hand(X):
            centred = X - X.mean(0)
            return bench.backend.xp.linalg.eigvalsh(centred @ centred.T)[-5:]

        ours = gradient(lambda X: hdlss.eigenvalues(X, 5))
        yield "`eigenvalues` and its gradient, over those by hand", ours, gradient(values_by_hand), 1.0
    host = spiked_data((100, bench.features(5_000_000)))[0]
    streamed = _finished(bench, lambda: hdlss.automatic_sparse_pca(host, 5, like=X).components)
    yield (
        "a fit of 2 GB on the host, over one copy",
        streamed,
        _finished(bench, lambda: bench.place(host)),
        0.6,
    )


def _finished(bench, call):
    return lambda: bench.backend.synchronize(call())


def _alone(bench, folder):
    """Yield each job's name, a call that returns one array of its result, and its target in ms."""
    X = on_device(bench, (100, bench.features(1_000_000)))
    groups = np.arange(100) % 2
    yield "`loading_tests`", lambda: hdlss.loading_tests(X).pvalue, 40
    classifier = hdlss.estimators.DiscriminantClassifier()
    yield "the classifier", lambda: classifier.fit(X, groups).feature_importances_, 40
    sets = dict(enumerate(np.arange(bench.features(50_000)).reshape(-1, 50)))
    for kind in ("auto", "rotation"):
        yield (
            f"sets of 50, {kind}",
            lambda k=kind: hdlss.set_tests(X, groups, sets, kind=k, rng=0).pvalue,
            200,
        )

    def panel(n_people, n_markers):
        shape = bench.features(n_people), bench.features(n_markers)
        written = hdlss.datasets.write_genotypes(Path(folder, str(n_people)), *shape, n_populations=12, rng=0)
        return hdlss.open_plink(written.path)

    large, small = panel(10_000, 400_000), panel(2500, 100_000)
    binomial = {"standardize": "binomial", "missing": "mean", "like": X}
    yield "`pca` of a `.bed`, 10,000 x 400,000", lambda: hdlss.pca(large, 10, **binomial).scores, 300
    yield "`kinship` of it", lambda: hdlss.genotypes.kinship(large, like=X).matrix, 800
    yield "`ancestry`, 2,500 x 100,000", lambda: hdlss.genotypes.ancestry(small, like=X).scores, 500


def jobs(bench):
    def rows(folder):
        for name, call, peer, target in _beside_a_peer(bench):
            ours = milliseconds(call)
            yield [name, ours, ours / milliseconds(peer), target]
        for name, call, target in _alone(bench, folder):
            yield [name, milliseconds(_finished(bench, call)), "", f"{target} ms"]

    with tempfile.TemporaryDirectory() as folder:
        table("The other jobs", ["job", "ms", "ratio", "target on an H100"], rows(folder))


PARTS = {"fits": fits, "jobs": jobs}

if __name__ == "__main__":
    options = add_device_flags(parser_with_parts(__doc__, PARTS)).parse_args()
    warnings.simplefilter("ignore", hdlss.HdlssWarning)
    machine = Bench(options)
    for part in options.only:
        PARTS[part](machine)
