"""`python -m hdlss`: automatic sparse PCA of the leukaemia data."""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hdlss_backends import BACKEND_NAMES, backend_named, to_host

from ._check import Check, device_name
from ._decomposition.sparse.automatic_sparse import automatic_sparse_pca
from .datasets import load_leukemia

_OMEGA = 0.1


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m hdlss",
        description="Fit automatic sparse PCA to 66 leukaemia samples, as Yata and Aoshima do.",
    )
    parser.add_argument(
        "--backend", choices=BACKEND_NAMES, default="numpy", help="the array library (default: numpy)"
    )
    parser.add_argument("--device", help="cpu, cuda, cuda:1, mps or gpu (default: the library's own)")
    parser.add_argument(
        "--check", action="store_true", help="compare every method on that device with NumPy instead"
    )
    parser.add_argument("--report", type=Path, metavar="FILE", help="also write what --check prints there")
    options = parser.parse_args(arguments)
    if options.report and not options.check:
        parser.error("--report goes with --check")
    if options.report and not options.report.parent.is_dir():
        parser.error(f"--report: there is no folder {options.report.parent}")
    leukemia = load_leukemia(balanced=True)
    try:
        backend = backend_named(options.backend)
    except ImportError as error:
        extra = {"cupy": "cuda12", "dpnp": "intel"}.get(options.backend, options.backend)
        parser.exit(2, f'{error}. In the hdlss checkout, run: pip install ".[{extra}]"\n')
    try:
        X = backend.place(leukemia.X.astype(np.float32), options.device)
    except Exception as error:  # each framework has its own types for a device that is not there
        cause = str(error).strip().partition("\n")[0]
        device = options.device or "it defaults to"
        parser.exit(2, f"{options.backend} cannot use the device {device}: {cause}\n")

    if options.check:
        check = Check(backend, options.device)
        agrees = check.run()
        if options.report:
            check.write(options.report)
        raise SystemExit(0 if agrees else 1)

    for _ in range(2):  # the first fit also loads and compiles
        started = time.perf_counter()
        fit = automatic_sparse_pca(X, 2, omega=_OMEGA, feature_names=leukemia.feature_names.tolist())
        backend.synchronize(fit.scores)
        seconds = time.perf_counter() - started

    n_samples, n_features = leukemia.X.shape
    agreeing = int(np.sum((to_host(fit.scores)[:, 0] > 0) == (leukemia.y == "T")))
    values = to_host(fit.eigenvalues)
    sizes = to_host(fit.support_size)
    genes = [", ".join(fit.top_features(component, 3)) for component in range(2)]
    right = max(agreeing, n_samples - agreeing)
    place = f"{options.backend} ({device_name(X)})"
    print(
        f"""Data: {n_samples} leukaemia samples with {n_features:,} genes each, on {place}.
Automatic sparse PCA looked for their two strongest patterns, without being told the kinds of cell.

Without the noise that ordinary PCA adds, the patterns have the variances {values[0]:.2f} and {values[1]:.2f}.
A tenth of each rests on few genes: {sizes[0]} and {sizes[1]}.
  The first is led by {genes[0]}.
  The second is led by {genes[1]}.
The sign of the first tells B-cell from T-cell leukaemia in {right} of {n_samples} samples.
The fit took {1000 * seconds:.1f} ms.

Next: docs/index.md takes this study from the raw table to its findings, and docs/choosing.md says what to
call for yours. Add --check to test every method on this device."""
    )


if __name__ == "__main__":
    main()
