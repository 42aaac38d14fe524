"""The test signals of Ma's Section 5, and the wavelet basis in which they are sparse."""

import warnings
from typing import Any

import numpy as np

from hdlss_backends import to_host

from .._errors import check_choice, check_integer, import_extra
from .._types import SignalName

# The paper does not specify its step function; this one is a stand-in.
_STEP_EDGES = (0.11, 0.23, 0.41, 0.57, 0.69, 0.86)
_STEP_HEIGHTS = (0.0, 1.0, -0.6, 0.5, -1.0, 0.8, 0.0)


def make_signal(name: SignalName, n_features: int = 2048) -> np.ndarray:
    """One of Ma's test curves on t = 1/d, ..., 1, at unit norm.

    Args:
        name: `"peak"`, `"sing"`, `"poly"` (PyWavelets' piecewise polynomial), or `"step"` (a stand-in,
            since the paper does not specify its own).
        n_features: The number of points, d.

    Examples:
        >>> import hdlss
        >>> print(hdlss.datasets.make_signal("peak").shape)
        (2048,)

    References:
        Ma (2013), Annals of Statistics 41, doi:10.1214/13-AOS1097.
    """
    check_choice("name", name, SignalName)
    times = np.arange(1, check_integer("n_features", n_features, 32) + 1) / n_features
    if name == "step":
        curve = np.array(_STEP_HEIGHTS)[np.searchsorted(_STEP_EDGES, times)]
    elif name == "poly":
        curve = import_extra("pywt", "wavelets").data.demo_signal("Piece-Polynomial", n_features)
    elif name == "peak":
        from scipy.stats import beta

        curve = (
            0.7 * beta.pdf(times, 1500, 3000)
            + 0.5 * beta.pdf(times, 1200, 900)
            + 0.5 * beta.pdf(times, 600, 160)
        )
    else:
        curve = 1 / np.abs(times - (np.floor(0.37 * n_features) + 0.5) / n_features)
    return curve / np.linalg.norm(curve)


def _checked(values: Any, levels: int) -> np.ndarray:
    values = to_host(values)
    if values.ndim == 0 or values.shape[-1] % 2 ** check_integer("levels", levels, 1):
        raise ValueError(
            f"An orthogonal transform with {levels} levels needs a length divisible by {2**levels}."
        )
    return values


def to_wavelets(curves: Any, *, wavelet: str = "sym8", levels: int = 8) -> np.ndarray:
    """The periodised wavelet coefficients of curves along the last axis. The defaults are Ma's.

    Args:
        curves: Values along the last axis, whose length is a multiple of 2^levels.
        wavelet: A name that PyWavelets knows.
        levels: The depth of the transform.

    Examples:
        >>> import numpy as np
        >>> import hdlss
        >>> coefficients = hdlss.datasets.to_wavelets(hdlss.datasets.make_signal("peak"))
        >>> print(np.sum(np.abs(coefficients) > 0.01))
        52

    References:
        Ma (2013), Annals of Statistics 41, doi:10.1214/13-AOS1097.
    """
    pywt = import_extra("pywt", "wavelets")
    with warnings.catch_warnings():
        # With periodisation the transform stays orthogonal at any depth.
        warnings.filterwarnings("ignore", "Level value", UserWarning)
        return np.concatenate(
            pywt.wavedec(_checked(curves, levels), wavelet, "periodization", levels), axis=-1
        )


def from_wavelets(coefficients: Any, *, wavelet: str = "sym8", levels: int = 8) -> np.ndarray:
    """The inverse of `to_wavelets`.

    Args:
        coefficients: Along the last axis, as `to_wavelets` gives them.
        wavelet: A name that PyWavelets knows.
        levels: The depth of the transform.

    Examples:
        >>> import numpy as np
        >>> import hdlss
        >>> curve = hdlss.datasets.make_signal("peak")
        >>> print(np.allclose(hdlss.datasets.from_wavelets(hdlss.datasets.to_wavelets(curve)), curve))
        True

    References:
        Ma (2013), Annals of Statistics 41, doi:10.1214/13-AOS1097.
    """
    coefficients = _checked(coefficients, levels)
    bands = np.split(
        coefficients, [coefficients.shape[-1] >> level for level in range(levels, 0, -1)], axis=-1
    )
    return import_extra("pywt", "wavelets").waverec(bands, wavelet, "periodization")
