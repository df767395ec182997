"""Distributions of a row given its mean, one to a file. Their densities are in
src/rvs_fast/families."""
