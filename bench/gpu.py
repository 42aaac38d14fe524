"""Each job's time over that of the few lines that a user would write by hand, on any device.

python -m bench.gpu --backend torch --device cuda
"""

import math
import statistics
import time
import warnings

import numpy as np

import hdlss
from hdlss._check import by_hand

from .measure import Bench, add_device_flags, spiked_data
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
    if gaps:
        chunk[np.random.default_rng(0).random(chunk.shape, np.float32) < gaps] = np.nan
    placed = bench.place(chunk)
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


PARTS = {"fits": fits}

if __name__ == "__main__":
    options = add_device_flags(parser_with_parts(__doc__, PARTS)).parse_args()
    warnings.simplefilter("ignore", hdlss.HdlssWarning)
    machine = Bench(options)
    for part in options.only:
        PARTS[part](machine)
