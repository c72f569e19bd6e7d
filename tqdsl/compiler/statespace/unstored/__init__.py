"""Chains that are found from the rules as sets of states, and whose rates are never listed."""
