"""Triton forms of the operations, for NVIDIA's GPUs under PyTorch, CuPy and JAX.

`kernels` has one operation in each file, and is the only part that imports Triton. `family` decides whether a
kernel may run, and each `on_` module gives it the memory and the stream of one library.
"""
