"""The default limits of exact and symbolic work."""

BUDGET = 60.0
MAX_STATES_LISTED = 200_000
MAX_STATES_SOLVED = 20_000
MAX_TERMS = 100_000
