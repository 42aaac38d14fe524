"""Every choice of rows or columns is read in one way."""

import numpy as np
import pandas as pd
import pytest

import hdlss
from hdlss._names.choices import read_choice
from hdlss._names.names import Names
from hdlss.warnings import RowNumberWarning

LETTERS = Names(tuple("abcde"))
NUMBERS = Names(("1", "2", "3", "4", "5"))


@pytest.mark.parametrize(
    ("choice", "names", "expected"),
    [
        (["d", "a"], LETTERS, [3, 0]),
        ("c", LETTERS, [2]),
        ({"e", "b"}, LETTERS, [1, 4]),
        ([-1, 0], LETTERS, [4, 0]),
        (np.array([1, 3]), Names(), [1, 3]),
        (slice(3, None), LETTERS, [3, 4]),
        ([True, False, False, True, False], LETTERS, [0, 3]),
        (pd.Series([True, False, False, False, False], list("edcba")), LETTERS, [4]),
        (pd.Series([True, False], ["d", "b"]), LETTERS, [3]),
        (pd.Series([True, False, False, False, False], [5, 4, 3, 2, 1]), NUMBERS, [4]),
        (pd.Series([1, 2]), NUMBERS, [0, 1]),
        (pd.Series([1, 2]), LETTERS, [1, 2]),
        (["1", "2"], NUMBERS, [0, 1]),
        ([0, 1], NUMBERS, [0, 1]),  # Nobody is named 0.
        ([5, 1], NUMBERS, [4, 0]),  # There is no position 5.
    ],
)
def test_a_choice_gives_these_positions(choice, names, expected):
    assert read_choice(choice, names, 5, "samples").tolist() == expected


def test_numbers_that_could_be_either_draw_a_warning():
    with pytest.warns(RowNumberWarning, match="also the names"):
        assert read_choice([1, 2], NUMBERS, 5, "samples").tolist() == [1, 2]


@pytest.mark.parametrize("choice", [[True, False], [300], [-301], ["nothing"], [0.5]])
def test_all_the_readers_refuse_alike(choice, tmp_path):
    panel = hdlss.open_plink(hdlss.datasets.write_genotypes(tmp_path / "a", 40, 300, rng=0).path)
    X = np.random.default_rng(0).normal(size=(12, 300))
    groups = np.arange(12) % 2
    for read in (
        lambda: panel.select(markers=choice),
        lambda: hdlss.pca(X).signal_covariance(choice),
        lambda: hdlss.feature_tests(X, groups, controls=choice),
        lambda: hdlss.set_tests(X, groups, {"a": choice}),
    ):
        with pytest.raises((ValueError, TypeError)):
            read()


def test_a_set_is_the_same_in_every_form():
    X = np.random.default_rng(0).normal(size=(12, 30))
    forms = [["g28", "g29"], [28, 29], [-2, -1], np.arange(30) > 27]
    names = [f"g{index}" for index in range(30)]
    found = hdlss.set_tests(X, np.arange(12) % 2, dict(enumerate(forms)), feature_names=names, rng=0)
    assert found.sizes == (2, 2, 2, 2)
    assert np.ptp(found.statistic) == 0
