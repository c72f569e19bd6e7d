"""Distributions fitted to measured times."""
