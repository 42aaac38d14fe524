"""All that touches a block of the data: the kernels, the first pass, the scalings and the gaps."""

# Each registers its forms.
from . import packed_kernels as packed_kernels
from . import sparse_kernels as sparse_kernels
