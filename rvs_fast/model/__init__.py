"""Linear mixed models with censored responses."""
