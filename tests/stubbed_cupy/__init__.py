"""CuPy on two devices that do not exist.

`driver` replaces the CUDA libraries, so that CuPy's own code checks every call's arguments, types, strides
and device, but computes nothing. `values` repeats each call in NumPy and writes the result into CuPy's array.
"""

KNOWN_VERSIONS = ("14.3.",)


def install():
    """Before anything imports CuPy."""
    from . import driver

    driver.install()
    from . import values

    values.install()


def count(call):
    """The host reads, launches, operations and bytes of a call, and the call's result."""
    from .driver import counts

    counts.clear()
    result = call()
    return counts.copy(), result
