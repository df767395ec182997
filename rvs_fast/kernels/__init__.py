"""The Python side of the compiled kernels: their builds, tables and sums."""
