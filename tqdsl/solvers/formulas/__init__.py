"""Closed forms, each held against the numeric solver before it is given out."""
