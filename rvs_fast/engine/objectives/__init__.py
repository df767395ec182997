"""Objectives: log-likelihoods that return sums over subjects."""
