"""The mixed models as objectives: sums over subjects, from the kernels."""
