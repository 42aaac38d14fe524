"""Every tuned form gives what its operation's plain body gives, and the plain bodies give their formulas."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

from hdlss_backends import (
    NUMPY,
    Block,
    Coding,
    GapCode,
    backend_of,
    formed,
    forms,
    marks,
    operations,
    to_host,
)
from hdlss_backends.tuned.packed import Packed, codes_of_counts, pack
from hdlss_backends.tuned.sparse import Compressed
from hdlss_backends.tuned.words import Words, some_people, words_of
from support import assert_close, jax, torch

RNG = np.random.default_rng(0)
ENTRIES = ("observed", "gaps", "ones", "less one")


def normal(*shape):
    return RNG.standard_normal(shape, np.float32)


def with_gaps(values):
    values = np.where(RNG.random(values.shape) < 0.1, np.nan, values).astype(values.dtype)
    values[:9, 3] = values[:, 4] = np.nan  # A column whose first tile is empty, and one that is wholly.
    return values


def in_odd_units(values):
    values = values * np.float32([1e-25, 1e25, 1, 0, 1] * (values.shape[1] // 5))
    values[0, 2] = 1e4
    return values


COUNTS = RNG.integers(-1, 3, (37, 530)).astype(np.int8)
# Each has the stored values on the host, whether it has gaps, and their code.
DENSE = {
    "aligned": (normal(100, 256) + 3, False, None),
    "odd width": (normal(37, 259) + 3, False, None),
    "one sample": (normal(1, 70), False, None),
    "one feature": (normal(5, 1), False, None),
    "three samples and a large mean": (normal(3, 130) + 1e4, False, None),
    "tiny values": (normal(20, 130) * 1e-12, False, None),
    "by columns": (np.asfortranarray(normal(50, 144)), False, None),
    "float16": (normal(20, 130).astype(np.float16), False, None),
    "int16": ((900 * normal(20, 130)).astype(np.int16), False, None),
    "bool": (normal(20, 130) > 0, False, None),
    "many samples": (normal(300, 1100) + 3, False, None),
    "gaps and a large mean": (with_gaps(normal(70, 200) + 1e3), True, None),
    "a code for gaps": (COUNTS, True, -1.0),
    "zero for gaps, many samples": (RNG.integers(0, 3, (131, 75)).astype(np.uint8), True, 0.0),
}


def literal(values, has_gaps, code):
    values = values.astype(float)
    return np.where(values == code, np.nan, values) if has_gaps else values


def calls_on(block, values):
    """Yield each operation's name and arguments for a block, and its result by the formula."""
    like = block.stored if hasattr(block.stored, "dtype") else getattr(block.stored, "words", np.empty(0))
    backend = backend_of(like)
    n, d = values.shape
    seen = values == values
    mean = np.nansum(values, axis=0, keepdims=True) / np.maximum(seen.sum(axis=0), 1)
    about_mean = np.nan_to_num(values - mean)

    def placed(array):
        return backend.asarray(np.float32(array), like)

    yield "moments", (block,), (seen.sum(axis=0)[None], mean, np.linalg.norm(about_mean, axis=0)[None])
    if seen.any(axis=0).all():
        yield "extremes", (block,), (np.nanmin(values, axis=0), np.nanmax(values, axis=0))
    yield "centred_gram", (block,), (about_mean @ about_mean.T, mean)

    centre, factors = np.float32(mean + 0.1 * about_mean[:1]), np.exp(normal(1, d))
    variants = [
        (block._replace(centre=placed(centre)), np.nan_to_num(values - centre)),
        (
            block._replace(centre=placed(centre), factors=placed(factors)),
            np.nan_to_num(values - centre) * factors,
        ),
    ]
    if block.coding.has_gaps:
        variants.append((marks(formed(block), "observed"), 1.0 * seen))
        by_formula = (seen, ~seen, values == 1, np.nan_to_num(values - 1))
        for entries, marked in list(zip(ENTRIES, by_formula, strict=True))[
            : 4 if np.nanmax(values) == 2 else 1
        ]:
            variants.append((marks(block, entries), 1.0 * marked))
        yield "gram", (marks(block, "gaps"), marks(block, "observed")), (1.0 * ~seen @ seen.T,)
    for count, (variant, Y) in zip((1, 5, 9, 140, 20, 3, 2), variants, strict=False):
        W, V = normal(count, n), normal(count, d)
        yield "gram", (variant,), (Y @ Y.T,)
        yield "left", (variant, placed(W)), (W @ Y,)
        yield "right", (variant, placed(V)), (V @ Y.T,)
        yield "lengths", (variant, placed(W[:1])), (np.linalg.norm(W[:1].T * Y, axis=0)[None],)


def check_block(block, values, tolerance=5e-5):
    """Compare every form that takes the block, and the plain bodies. Return which forms ran."""
    with forms.recording() as record:
        for name, arguments, expected in calls_on(block, values):
            bodies = {"plain": getattr(operations, name).plain}
            stored = arguments[0].stored
            for family in getattr(stored, "forms", None) or backend_of(stored).forms:
                if name in family.operations and family.declines(name, *arguments) is None:
                    bodies[family.name] = getattr(family, name)
                    record.setdefault((family.name, name), None)
            for body_name, body in bodies.items():
                found = body(*arguments)
                for part, right in zip(
                    found if isinstance(found, tuple) else (found,), expected, strict=False
                ):
                    part = np.broadcast_to(to_host(part), right.shape)
                    assert_close(part, right, tolerance, f"{name} by {body_name}")
    return {key for key, reason in record.items() if reason is None}


def block_of(stored, has_gaps, code):
    dtype = backend_of(stored).xp.float32 if hasattr(stored, "dtype") else np.float32
    return Block(stored, Coding(dtype, has_gaps, () if code is None else (GapCode(code),)))


def placed_as_it_lies(library, values):
    return library.convert(values.T.copy()).T if np.isfortran(values) else library.convert(values)


@pytest.mark.parametrize("name", DENSE)
def test_the_triton_forms_equal_the_plain_bodies(with_kernels, name):
    values, has_gaps, code = DENSE[name]
    stored = placed_as_it_lies(with_kernels, values)
    backend = backend_of(stored)
    with backend.computing(stored, ()):
        ran = check_block(block_of(stored, has_gaps, code), literal(values, has_gaps, code))
    assert {("Triton", operation) for operation in ("moments", "gram", "left", "right")} <= ran
    assert not backend.forms[0].known_faults()


@pytest.mark.parametrize("n", [5, 37, 150])
@pytest.mark.usefixtures("computing")
def test_the_triton_forms_decode_two_bit_codes(with_kernels, n):
    counts = np.random.default_rng(n).integers(-1, 3, (n + 20, 90)).astype(np.int8)
    people = np.random.default_rng(0).permutation(n + 20)[:n]
    like = with_kernels.convert(np.zeros(1, np.float32))
    backend = backend_of(like)
    words = some_people(backend.asarray(words_of(pack(codes_of_counts(counts.T))), like), people)
    block = Block(Words(words.mT, n), Coding(backend.xp.float32, has_gaps=True))
    ran = check_block(block, literal(counts[people], True, -1))
    assert {name for family, name in ran if family == "Triton"} >= {"moments", "gram", "left", "right"}


@pytest.mark.parametrize(("n", "n_tested", "n_nuisance"), [(16, 1, 0), (37, 1, 1), (7, 3, 0), (20, 2, 3)])
@pytest.mark.usefixtures("computing")
def test_the_largest_ratio_of_each_pattern_is_its_formula(with_kernels, n, n_tested, n_nuisance):
    patterns = RNG.integers(-1, 2, (150, n)).astype(np.float32)
    tested, nuisance = 1e5 * normal(n_tested, n, 201), 0.1 * normal(n_nuisance, n, 201) / np.float32(n**0.5)
    ratios = np.sum((patterns @ tested.astype(float)) ** 2, 0) / (1 - np.sum((patterns @ nuisance) ** 2, 0))
    convert = with_kernels.convert
    arguments = convert(patterns), convert(tested), convert(nuisance) if n_nuisance else None, 1e-9
    with forms.recording() as record:
        assert_close(operations.resampled(*arguments), ratios.max(axis=1), 1e-5)
    assert record["Triton", "resampled"] is None
    assert_close(operations.resampled.plain(*arguments), ratios.max(axis=1), 1e-5)


def test_the_triton_forms_take_bfloat16_and_any_strides(with_kernels):
    if "torch" not in with_kernels.name:
        pytest.skip("for PyTorch, which has views and bfloat16 of its own")
    stored = with_kernels.convert(normal(60, 700)).bfloat16()[1::2, 5::3]
    assert ("Triton", "gram") in check_block(block_of(stored, False, None), to_host(stored).astype(float))


def test_each_column_keeps_its_digits_in_any_unit(with_kernels):
    values = in_odd_units(normal(400, 50))
    stored = with_kernels.convert(values)
    with backend_of(stored).computing(stored, ()):
        found = operations.moments(block_of(stored, False, None))
    np.testing.assert_allclose(to_host(found.lengths)[0], 20 * values.std(axis=0, dtype=float), rtol=1e-5)


def test_every_form_for_the_host_equals_its_plain_body(monkeypatch):
    scattered = sparse.random_array((40, 300), density=0.04, rng=0, dtype=np.float32).toarray()
    scattered[:, 7] += 100
    gappy = literal(COUNTS, True, -1)
    few_gaps = np.where(RNG.random(COUNTS.shape) < 0.02, -1, np.abs(COUNTS))
    rows = np.arange(0, 37, 2)
    wide = normal(61, 8193) + 3
    blocks = [
        *((block_of(*case), literal(*case)) for case in DENSE.values()),
        (block_of(wide, False, None), wide.astype(float)),
        (block_of(Compressed(sparse.csr_array(scattered)), False, None), scattered.astype(float)),
        (block_of(Compressed(sparse.csc_array(scattered)), True, None), scattered.astype(float)),
        (block_of(Packed(pack(codes_of_counts(COUNTS.T)), 37, None), True, None), gappy),
        (
            block_of(Packed(pack(codes_of_counts(few_gaps.T)), 37, rows), True, None),
            literal(few_gaps, True, -1)[rows],
        ),
    ]
    with np.errstate(all="ignore"):
        ran = set().union(*(check_block(*case) for case in blocks))
    families = (*NUMPY.forms, *Compressed.forms, *Packed.forms)
    registered = {(family.name, name) for family in families for name in family.operations}
    assert {key for key in registered if key[1] not in ("cutoff", "resampled")} <= ran


def long_rows(length):
    """Eighths, whose squares and sums are exact, and which tie often."""
    rows = np.float32(np.round(8 * RNG.standard_normal((6, length))) / 8)
    rows[1, [length // 3, length // 2]] = -9, 9
    rows[2, [length // 3, length // 3 + 1]] = 9, -9
    rows[3, 20:] = 0
    shares = np.array([1e-6, 0.03, 0.4, 0.5, 0.999, 1.5])[:, None]
    return rows, np.float32(np.floor(shares * np.sum(rows**2, axis=1, keepdims=True)) + 0.25)


def check_rows(library, length):
    rows, mass = long_rows(length)
    ordered = np.sort(rows**2)[:, ::-1]
    least = np.where(np.cumsum(ordered, axis=1, dtype=float) >= mass, ordered, 0).max(axis=1, keepdims=True)
    placed = library.convert(rows.copy())
    backend = backend_of(placed)
    with backend.computing(placed, ()), forms.recording() as record:
        signs, squares = operations.peaks(placed, 1e-6)
        assert_close(signs[:, 0], np.sign(rows[np.arange(6), np.abs(rows).argmax(axis=1)]), 0)
        assert_close(squares[:, 0], np.sum(rows.astype(float) ** 2, axis=1), 1e-5)
        takers = [
            f
            for f in backend.forms
            if "cutoff" in f.operations and not f.declines("cutoff", placed, placed, 0)
        ]
        for body in (operations.cutoff.plain, *(family.cutoff for family in takers)):
            found = body(library.convert(rows.copy()), library.convert(mass), 1e-6)
            np.testing.assert_array_equal(to_host(found), np.where(rows**2 >= least, rows, 0))
    return record


@pytest.mark.parametrize("length", [50, 20_000, 70_000])
def test_every_form_keeps_what_a_full_sort_would(library, length):
    check_rows(library, length)


@pytest.mark.parametrize("length", [50, 5003])
def test_the_triton_forms_keep_what_a_full_sort_would(with_kernels, length):
    record = check_rows(with_kernels, length)
    assert record["Triton", "cutoff"] is None
    assert record["Triton", "peaks"] is None


def everything(stored, centre, factors, W, V, has_gaps):
    """A number that depends on every operation that has a derivative."""
    xp = backend_of(stored).xp
    raw = Block(stored, Coding(xp.float32, has_gaps))
    block = raw._replace(centre=centre, factors=factors)
    found = operations.moments(raw)
    parts = [
        operations.gram(block),
        operations.left(block, W),
        operations.right(block, V),
        operations.right(marks(raw, "observed"), V),
        *operations.centred_gram(raw),
        found.mean,
        found.lengths,
        operations.cutoff(1 * V, xp.ones_like(V[:, :1]) * 30, 1e-6),
        operations.peaks(V, 1e-6).squares,
    ]
    weights = [np.random.default_rng(0).standard_normal(part.shape, np.float32) for part in parts]
    return sum(
        xp.sum(part * backend_of(part).asarray(weight, part))
        for part, weight in zip(parts, weights, strict=True)
    )


@pytest.mark.parametrize(("n", "has_gaps"), [(19, False), (19, True), (130, False)])
def test_the_triton_forms_have_the_plain_gradients(with_kernels, n, has_gaps):
    if "cupy" in with_kernels.name:
        pytest.skip("CuPy has no gradients")
    values = normal(n, 75) + 3
    values[:, 5] = 1
    arrays = [
        with_gaps(values) if has_gaps else values,
        normal(1, 75),
        normal(1, 75),
        normal(3, n),
        normal(3, 75),
    ]
    placed = [with_kernels.convert(array) for array in arrays]

    def gradients():
        if "jax" in with_kernels.name:
            return jax.grad(lambda given: everything(*given, has_gaps))(placed)
        leaves = [array.clone().requires_grad_() for array in placed]
        return torch.autograd.grad(everything(*leaves, has_gaps), leaves)

    with backend_of(placed[0]).computing(placed[0], ()):
        found = gradients()
        with forms.in_mode("off"):
            expected = gradients()
    for ours, theirs in zip(found, expected, strict=True):
        assert_close(ours, theirs, 5e-5)


def test_an_unknown_mode_is_refused_by_name():
    done = subprocess.run(
        [sys.executable, "-c", "import os; os.environ['HDLSS_KERNELS'] = 'of'; import hdlss"],
        capture_output=True,
        text=True,
    )
    assert "HDLSS_KERNELS='of' is not known; choose one of auto, off, interpret" in done.stderr
