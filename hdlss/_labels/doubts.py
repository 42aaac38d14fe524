"""Columns of a sheet that can be read, but perhaps not as they were meant."""

import numbers
import re
import unicodedata
from collections import Counter
from typing import Any

import numpy as np

from .._errors import warn
from .._names.names import canonical, listed
from ..warnings import ColumnReadingWarning, LabelSpellingWarning, MissingCodeWarning

_GAP_TEXTS = {"", "na", "n/a", "n.a.", "nan", "nat", "<na>", "#n/a", "#na", "null", "?", "missing"}
_GAP_NUMBERS = (-9, -99, -999, -9999)
_GENOTYPE = re.compile(r"(?:([a-z])\1)+", re.IGNORECASE)  # "Aa" and "aa" differ only in case
_DATE = re.compile(r"(\d{1,4})[-/.](\d{1,2})[-/.](\d{1,4})")
# With a bound, a decimal comma or a unit, any of which makes a reader take the column for text.
_WRITTEN_NUMBER = re.compile(r"[<>~]?=?\s*([-+\u2212]?\d[\d\s,.']*(?:[eE][-+]?\d+)?)\s*(?:%|[^\W\d_]{1,6})?")
_MOST_SETTINGS = 6  # So many doses or times may well be compared as groups.
_OLDEST = 120  # uneven whole numbers below this look like ages, and larger ones like IDs


def _without_punctuation(text: str) -> str:
    """Drop spaces and punctuation, except where they carry a meaning: as a sign, or between digits."""
    kept = []
    for before, letter, following in zip(" " + text, text, text[1:] + " ", strict=False):
        kind = unicodedata.category(letter)
        is_sign = kind == "Pd" and not (before.isalnum() and following.isalnum())
        if kind[0] not in "PZ" or is_sign or (following.isdigit() and not before.isalpha() and letter != "("):
            kept.append("-" if is_sign else letter)
    return "".join(kept) or text


def _spelling(label: Any) -> tuple[Any, str]:
    """What the spellings of one label share, and the layout that tells a date's spellings apart."""
    text = " ".join(unicodedata.normalize("NFKC", canonical(label)).split())
    date = _DATE.fullmatch(text)
    if date:
        return tuple(sorted(int(part) % 100 for part in date.groups())), re.sub(r"\d", "0", text)
    if re.fullmatch(r"\d+[.,]0+", text):
        return re.split("[.,]", text)[0], repr(label)
    return text if _GENOTYPE.fullmatch(text) else _without_punctuation(text).casefold(), repr(label)


def _as_float(label: Any) -> float | None:
    if isinstance(label, numbers.Real):
        return float(label)
    found = isinstance(label, str) and _WRITTEN_NUMBER.fullmatch(label.strip())
    if not found or _DATE.fullmatch(label.strip()):
        return None
    digits = re.sub(r"[\s']|[,.](?=.*[,.])", "", found[1]).replace(",", ".").replace("\u2212", "-")
    return float(digits)


def warn_of_gap_codes(values: list[Any], subject: str, reading: str) -> None:
    """Of distinct values."""
    codes = [value for value in values if isinstance(value, str) and value.strip().lower() in _GAP_TEXTS]
    negative = [value for value in values if (_as_float(value) or 0) < 0]
    if len(negative) == 1 and _as_float(negative[0]) in _GAP_NUMBERS:
        codes += negative
    if codes:
        warn(
            MissingCodeWarning,
            f"{subject} holds {listed(codes)}, which counts as {reading}. If it marks a missing value, fill "
            "that in or remove those samples; if not, write it another way.",
        )


def warn_of_labels(labels: list[Any], subject: str) -> None:
    spellings: dict[Any, dict[str, Any]] = {}
    for label in labels:
        shared, layout = _spelling(label)
        spellings.setdefault(shared, {})[layout] = label
    alike = [label for some in spellings.values() if len(some) > 1 for label in some.values()]
    if alike:
        warn(
            LabelSpellingWarning,
            f"{subject} has the labels {listed(alike)}, which count as different groups. If they are one, "
            "spell them alike.",
        )
    warn_of_gap_codes(labels, subject, "a group")


def warn_if_codes(values: np.ndarray, subject: str, is_effect: bool) -> None:
    """For a column that is read as a quantity. With two values, both readings give one model."""
    distinct, counts = np.unique(values, return_counts=True)
    warn_of_gap_codes([int(v) if v.is_integer() else v for v in distinct.tolist()], subject, "a value")
    if is_effect or len(distinct) < 3 or (distinct % 1).any():
        return
    if _are_codes(distinct) and np.mean(counts > 1) > 0.8:
        warn(
            ColumnReadingWarning,
            f"{subject} is read as a quantity, with one slope, but its {len(distinct)} values look like IDs "
            "or batch codes. If they are, pass them as categories, or as C(name). A quantity that is not in "
            "whole numbers, such as one with its mean taken off, draws no warning.",
        )


def _are_codes(distinct: np.ndarray) -> bool:
    """Return whether sorted numbers count up from 0 or 1."""
    return bool(distinct[0] in (0, 1) and (np.diff(distinct) == 1).all())


def _looks_measured(counts: Counter[Any]) -> bool:
    """Return whether texts are numbers that were measured, and kept from being read by a unit or a comma."""
    read = np.unique([number for value in counts if (number := _as_float(value)) is not None])
    if len(read) < max(4, 0.7 * len(counts)):
        return False
    uneven = len(set(np.diff(read).tolist())) > 1 and read.max() < _OLDEST and len(read) < np.ptp(read) / 2
    # Labels are given to several samples each, and few samples share a measured value only by chance.
    return bool((read % 1).any() or (uneven and (len(read) > _MOST_SETTINGS or min(counts.values()) == 1)))


def warn_if_quantity(values: list[Any], subject: str) -> None:
    """For a column that is read as labels, and was not declared to hold them."""
    counts = Counter(values)
    if all(isinstance(value, numbers.Integral) for value in counts):
        known = sorted(counts.keys() - set(_GAP_NUMBERS))  # Those have a warning of their own.
        if len(known) < 3 or (np.diff(known) == 1).all():
            return
        cause = f"its whole numbers, {listed(sorted(counts))}, are few or repeat"
    elif _looks_measured(counts):
        text = [value for value in counts if isinstance(value, str)]
        odd = [value for value in text if _as_float(value) is None] or text or list(counts)
        cause = f"it holds text, such as {odd[0]!r}"
    else:
        return
    warn(
        ColumnReadingWarning,
        f"{subject} is read as {len(counts)} labels, since {cause}. If it is a quantity, pass it as floats, "
        "or as I(name) in a formula. If it holds labels, pass them as categories, or as C(name).",
    )
