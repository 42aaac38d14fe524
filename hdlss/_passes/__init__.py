"""All that touches a block of the data: the kernels, the first pass, the scalings and the gaps."""

# Importing it registers its forms of the kernels.
from . import sparse_kernels as sparse_kernels
