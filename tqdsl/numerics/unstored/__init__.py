"""Chains whose rates are shared blocks, so that the memory goes to the vectors alone."""


class NotSharedError(Exception):
    """A chain has too little structure for the unstored form. The stored form takes over."""
