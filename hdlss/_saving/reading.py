"""Read a saved fit, and check that its parts belong together."""

import dataclasses
import json
import os
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Mapping
from typing import Any, get_args

import numpy as np

from .._labels.designs import Design
from .._names.names import Labels, Texts
from .._sources.counts.source import Normalization
from .._sources.genotypes.places import Places
from .._sources.networks.leaves import LeafNames
from .._types import Missing
from .archive import ArchiveReader
from .writing import FORMAT_VERSION, NUMBERED

Parts = tuple[Any, dict[str, Any], dict[str, Any]]  # the class, its arrays and its other fields

_KINDS = {"n_iterations": "i", "left_out": "i"} | dict.fromkeys(
    ("converged", "detected", "mixed", "unrelated"), "b"
)
_POSITIVE = ("scale", "shrinkage", "calibration", "whitening")
# What zipfile, zlib, json and NumPy's header parser raise for damaged bytes.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    EOFError,
    KeyError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


class _NewerFormatError(Exception):
    """The file may be sound, but this version cannot tell."""


def read_fit(path: str | os.PathLike[str], results: Mapping[str, type]) -> Parts:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _read(ArchiveReader(archive, os.fstat(file.fileno()).st_size), results)
        except _NewerFormatError as error:
            raise ValueError(
                f"{path} has format version {error}, which is newer than {FORMAT_VERSION}; upgrade hdlss."
            ) from None
        except _DAMAGE as error:
            raise ValueError(f"{path} is truncated, damaged or not a fit saved by hdlss: {error}.") from error


def _read(reader: ArchiveReader, results: Mapping[str, type]) -> Parts:
    version = reader.array("hdlss_format").item()
    if version > FORMAT_VERSION:
        raise _NewerFormatError(version)
    metadata = json.loads(reader.array("metadata").tobytes())
    if (
        version not in range(1, FORMAT_VERSION + 1)
        or not isinstance(metadata, dict)
        or metadata.get("result") not in results
    ):
        raise ValueError("its version or its kind of result is unknown")
    result = results[metadata["result"]]
    fields = [field for field in dataclasses.fields(result) if not field.metadata.get("static")]
    required = [field.name for field in fields if field.default is not None]
    # Later versions only add parts, each of which may be absent.
    names = required if version == 1 else metadata.get("arrays", [])
    if not set(required) <= set(names) <= {field.name for field in fields}:
        raise ValueError("its list of arrays does not fit its kind of result")
    design = metadata.get("design") and Design.from_plain(metadata["design"])
    rank = design.rank if design else 0
    if bool(rank) != ("coefficients" in names):
        raise ValueError("its design does not fit its arrays")
    n_samples, n_features = _check_headers({name: reader.header(name) for name in names}, rank)
    arrays = {name: reader.array(name) for name in names}
    # A person with no calls has NaN for scores.
    unscored = (
        {"scores"}
        if "unrelated" in arrays and np.isfinite(arrays["scores"][arrays["unrelated"]]).all()
        else set()
    )
    if not all(np.isfinite(arrays[name]).all() for name in arrays.keys() - unscored):
        raise ValueError("it holds values that are not finite")
    if any((arrays[name] <= 0).any() for name in _POSITIVE if name in arrays):
        raise ValueError("it holds a scale that is not positive")
    if "noise_variances" in arrays and (arrays["noise_variances"] < 0).any():
        raise ValueError("it holds a negative variance")
    static = _static_fields(metadata, n_samples, n_features) | {"design": design}
    if "left_out" in arrays:
        static["classifier"] = _checked_classifier(metadata["classifier"], arrays)
    return (
        result,
        arrays,
        {field.name: static[field.name] for field in dataclasses.fields(result) if field.name in static},
    )


def _checked_classifier(about: dict[str, Any], arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    n_classes = len(np.array(about["classes"], about["type"]))
    has_whole_models = n_classes > 1 and len(arrays["offsets"]) % n_classes == 0
    has_known_codes = np.isin(arrays["left_out"], range(n_classes)).all()
    has_parameters = set(about["parameters"]) == {"screen", "standardize", "progress"}
    if not (has_whole_models and has_known_codes and has_parameters and isinstance(about["errors"], int)):
        raise ValueError("its classes do not fit its arrays")
    return about


def _check_headers(headers: dict[str, tuple[tuple[int, ...], np.dtype]], rank: int) -> tuple[int, int]:
    (*stack, count, n_features), float_type = headers["components"]
    if "scores" in headers:
        n_samples = headers["scores"][0][-2]
    else:
        n_samples = headers["distances" if "distances" in headers else "left_out"][0][-1]
    tails = {
        "components": (count, n_features),
        "scores": (n_samples, count),
        "n_iterations": (),
        "converged": (),
        "coefficients": (rank, n_features),
    }
    tails |= dict.fromkeys(
        ("mean", "scale", "mean_remainder", "noise_variances", "importances"), (n_features,)
    )
    tails |= dict.fromkeys(
        ("weights", "unrelated", "distances", "left_out", "own_noise", "subject_shares"), (n_samples,)
    )
    for name, (shape, dtype) in headers.items():
        kind = _KINDS.get(name, "f")
        if shape != (*stack, *tails.get(name, (count,))) or 0 in shape:
            raise ValueError(f"the shape {shape} of {name!r} does not fit the components")
        if dtype.kind != kind or (kind == "f" and (dtype != float_type or dtype.itemsize not in (4, 8))):
            raise ValueError(f"{name!r} has the wrong type, {dtype}")
    return n_samples, n_features


def _labels(stored: Any, length: int) -> Labels | None:
    if stored is None or stored == NUMBERED:
        return stored and range(length)
    if isinstance(stored, dict) and len(names := LeafNames(dict(stored["leaves"]))) == length:
        return names
    if not (
        isinstance(stored, list) and len(stored) == length and all(isinstance(n, (str, int)) for n in stored)
    ):
        raise ValueError("its names do not fit its arrays")
    return tuple(stored)


def _static_fields(metadata: dict[str, Any], n_samples: int, n_features: int) -> dict[str, Any]:
    fields: dict[str, Any] = {key: metadata.get(key) for key in ("method", "missing", "missing_value")}
    known = isinstance(fields["method"], str) and fields["missing"] in get_args(Missing)
    if not known or not isinstance(fields["missing_value"], (int, float, type(None))):
        raise ValueError("its metadata does not fit its arrays")
    fields["center"] = bool(metadata.get("center", True))
    fields["layer"] = None if metadata.get("layer") is None else str(metadata["layer"])
    for noun, length in (("sample", n_samples), ("feature", n_features)):
        fields |= {key: _labels(metadata.get(key), length) for key in (f"{noun}_names", f"{noun}_keys")}
    for name, kind in metadata.get("kinds", {}).items():
        fields[name] = Texts.of(fields[name], str(kind))
    return (
        fields
        | {"alleles": _labels(metadata.get("alleles"), n_features)}
        | _of_sources(metadata, n_samples, n_features)
    )


def _of_sources(metadata: dict[str, Any], n_samples: int, n_features: int) -> dict[str, Any]:
    """What a fit keeps of genotypes and of read counts."""

    def sized(values: Any, kind: Callable[[Any], Any], length: int) -> tuple[Any, ...]:
        if len(values) != length:
            raise ValueError("its metadata does not fit its arrays")
        return tuple(map(kind, values))

    fields: dict[str, Any] = {}
    places = metadata.get("places")
    if places:
        fields["places"] = Places(
            sized(places["chromosomes"], str, n_features), sized(places["positions"], int, n_features)
        )
    people = metadata.get("people")
    if people:
        fields["people"] = sized(people, lambda person: sized(person, str, max(2, len(people[0]))), n_samples)
    counts = metadata.get("normalization")
    if counts:
        numbers = float(counts["mean_log_factor"]), float(counts["mean_size"])
        width = counts.get("n_columns")
        fields["normalization"] = Normalization(
            sized(counts["reference"], float, n_features),
            *numbers,
            has_given_sizes=bool(counts.get("has_given_sizes")),
            n_columns=None if width is None else int(width),
        )
    if metadata["result"] == "AncestryResult":
        fields["regions"] = tuple(
            (str(name), int(first), int(last)) for name, first, last in metadata["regions"]
        )
        fields["steps"] = tuple(sized(step, str, 2) for step in metadata["steps"])
    return fields
