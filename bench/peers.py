"""Automatic sparse PCA beside what one would use instead: time, peak memory and error."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from scipy.sparse.linalg import svds
from sklearn.decomposition import PCA

import hdlss
from hdlss_backends import Array, to_host

from .data import real_data
from .measure import Bench, add_device_flags, gram, resident_bytes, spiked_data
from .report import parser_with_parts, table

Peer = Callable[[np.ndarray, int], Array]

SHAPES = {
    "leukaemia": "leukaemia",
    "hapmap3": "hapmap3",
    "100x1000000": (100, 1_000_000),
    "500x200000": (500, 200_000),
    "2000x50000": (2000, 50_000),
    "5000x20000": (5000, 20_000),
    "1000x20x2000": (1000, 20, 2000),
}
# A loop over a batch is timed on its first problems.
_LARGEST_FOR_FULL = 20_000_000
_LOOPED_PROBLEMS = 100


def _estimator(kind: type, **options: object) -> Peer:
    return lambda X, count: kind(count, random_state=0, **options).fit(X).components_


def _lowrank(X: np.ndarray, count: int) -> Array:
    torch.manual_seed(0)
    return torch.pca_lowrank(torch.from_numpy(X), max(6, count))[2][..., :count].mT


PEERS: dict[str, Peer] = {
    "PCA": _estimator(PCA),
    "PCA, arpack": _estimator(PCA, svd_solver="arpack"),
    "PCA, randomized": _estimator(PCA, svd_solver="randomized"),
    "PCA, full": _estimator(PCA, svd_solver="full"),
    "svds": lambda X, count: svds(X - X.mean(axis=0), count, rng=0, return_singular_vectors="vh")[2][::-1],
    "torch.pca_lowrank": _lowrank,
}


def _peer_calls(
    host: np.ndarray, count: int, quick: bool
) -> Iterator[tuple[str, Callable[[], Array], float]]:
    """Each peer's call, and the factor that scales its time to the whole batch."""
    for name, peer in PEERS.items():
        entries = np.prod(host.shape[-2:])
        if name == "PCA, full" and (quick or entries > _LARGEST_FOR_FULL):
            continue
        if name == "PCA, randomized" and host.ndim == 2 and max(host.shape) > 500:
            continue  # the default's own choice here
        if host.ndim == 2 or peer is _lowrank:
            yield name, partial(peer, host, count), 1.0
        else:
            some = host[:_LOOPED_PROBLEMS]
            yield (
                name,
                lambda peer=peer, some=some: np.stack([peer(X, count) for X in some]),
                len(host) / len(some),
            )


def _problem(
    bench: Bench, shape: tuple[int, ...] | str, dtype: type
) -> tuple[np.ndarray, int, np.ndarray | None]:
    """The data, the number of components, and the true directions if they are known."""
    if shape == "hapmap3":
        return np.maximum((real_data(shape) or [np.empty((0, 0))])[0], 0).astype(dtype), 5, None
    if isinstance(shape, str):
        return (
            hdlss.datasets.load_leukemia(balanced=True).X[:, : bench.features(12_625)].astype(dtype),
            2,
            None,
        )
    if len(shape) == 2:
        host, truth = spiked_data((shape[0], bench.features(shape[1])), dtype)
    else:
        host, truth = spiked_data((bench.features(shape[0]), *shape[1:]), dtype, 2)
    return host, len(truth), truth


def compare(bench: Bench, shape: tuple[int, ...] | str, dtype: type) -> Iterator[list[object]]:
    host, count, truth = _problem(bench, shape, dtype)
    if not host.size:
        return
    X = bench.place(host)
    ours = bench.call(lambda X: hdlss.automatic_sparse_pca(X, count).components, X)
    ours()  # loads and compiles
    entries = [
        ("`X @ X.T`", bench.call(gram, X), 1.0),
        ("hdlss", ours, 1.0),
        *_peer_calls(host, count, bench.quick),
    ]
    first, memory, results = {}, {}, {}

    def first_run(name: str, call: Callable[[], Array]) -> None:
        first[name] = bench.once(lambda: results.update({name: call()}))

    for name, call, _ in entries:
        memory[name] = resident_bytes(partial(first_run, name, call)) / host.nbytes
    seconds = bench.seconds({name: call for name, call, _ in entries}, first)
    exact = hdlss.pca(host.astype(float), count, solver="gram").components
    plain = hdlss.pca(host, count).components
    for name, _, factor in entries:
        time, errors = factor * seconds[name], ["", ""]
        if name != "`X @ X.T`":
            found = to_host(results[name])
            errors[0] = _loss(plain if name == "hdlss" else found, exact[: len(found)])
            errors[1] = "" if truth is None else _loss(found, truth)
        yield [name, 1000 * time, time / seconds["`X @ X.T`"], round(memory[name], 2), *errors]


def _loss(found: np.ndarray, expected: np.ndarray) -> float:
    return float(np.mean(hdlss.metrics.subspace_loss(found.astype(float), expected)))


def summary(results: dict[str, list[list[object]]]) -> None:
    """One column for each shape, with the seconds and the extra memory in a cell."""
    cells: dict[object, dict[str, str]] = {}
    for shape, rows in results.items():
        for name, milliseconds, _, memory, *_ in rows:
            cells.setdefault(name, {})[shape] = f"{milliseconds / 1000:.3g} ({memory:.1f})"
    rows = ([name, *(own.get(shape, "") for shape in results)] for name, own in cells.items())
    table("Seconds, and extra memory over the input", ["", *(s.replace("x", " x ") for s in results)], rows)


if __name__ == "__main__":
    parser = add_device_flags(parser_with_parts(__doc__, SHAPES))
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    options = parser.parse_args()
    warnings.simplefilter("ignore", hdlss.HdlssWarning)
    bench, results = Bench(options), {}
    header = [
        "",
        "milliseconds",
        "Gram products",
        "peak memory over the input",
        "loss against exact PCA",
        "loss against the truth",
    ]
    for name in options.only:
        results[name] = list(compare(bench, SHAPES[name], np.dtype(options.dtype).type))
        table(f"{name}, {options.dtype}", header, results[name])
    summary(results)
