"""Plots, the report and saved fits."""
