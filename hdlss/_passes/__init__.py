"""All that touches a block of the data: the kernels, the first pass, the scalings and the gaps."""

from . import sparse_kernels as sparse_kernels  # registers its forms
