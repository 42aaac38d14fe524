"""PCA of a PLINK file beside `plink2 --pca`, which must be on the PATH and linked to a fast BLAS."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from .report import parser_with_parts, table

FIT = (
    "import sys, hdlss; hdlss.pca(hdlss.open_plink(sys.argv[1]), 10, standardize='binomial', missing='mean')"
)


def write(stem: Path, n_samples: int, n_markers: int) -> None:
    """Five populations, and one call in 500 missing. A slab of markers repeats, which no method exploits."""
    rng, width = np.random.default_rng(0), min(n_markers, 20_000)
    frequencies = np.clip(
        rng.uniform(0.1, 0.9, (width, 1)) + 0.05 * rng.standard_normal((width, 5)), 0.01, 0.99
    )
    codes = np.array([3, 2, 0], np.uint8)[rng.binomial(2, frequencies[:, np.arange(n_samples) % 5])]
    codes[rng.random(codes.shape, np.float32) < 0.002] = 1
    packed = (codes.reshape(width, -1, 4) << np.arange(0, 8, 2, dtype=np.uint8)).sum(axis=2, dtype=np.uint8)
    stem.with_suffix(".bed").write_bytes(b"\x6c\x1b\x01" + packed.tobytes() * (n_markers // width))
    stem.with_suffix(".fam").write_text("".join(f"f{i} s{i} 0 0 0 -9\n" for i in range(n_samples)))
    stem.with_suffix(".bim").write_text("".join(f"1 rs{i} 0 {i + 1} A G\n" for i in range(n_markers)))


def measure(*command: object) -> list[float]:
    """Seconds, and the peak of memory in GB."""
    started = time.perf_counter()
    # A small parent, since a child's peak starts from that of the process that it was forked from.
    report = (
        "import resource, subprocess as s, sys; s.run(sys.argv[1:], check=True, stdout=s.DEVNULL); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    peak = subprocess.check_output([sys.executable, "-c", report, *map(str, command)])
    return [time.perf_counter() - started, int(peak) / 1e6]


if __name__ == "__main__":
    options = parser_with_parts(__doc__, ["plink"]).parse_args()
    rows: list[list[object]] = []
    with tempfile.TemporaryDirectory() as folder:
        stem = Path(folder) / "study"
        for n_markers in (2000, 20_000) if options.quick else (100_000, 1_000_000):
            write(stem, 200 if options.quick else 2500, n_markers)
            rows.append(["hdlss", f"{n_markers:,}", *measure(sys.executable, "-c", FIT, stem)])
            if len(rows) == 1 and shutil.which("plink2"):
                flags = ["--pca", "meanimpute", "--threads", os.cpu_count(), "--out", stem]
                rows.append(["`plink2 --pca`", f"{n_markers:,}", *measure("plink2", "--bfile", stem, *flags)])
    table("Ten components of 2,500 samples", ["", "markers", "seconds", "peak GB"], rows)
