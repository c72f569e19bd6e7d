"""Chains whose rates are shared blocks, so that the memory goes to the vectors alone."""

from tqdsl.errors import LimitError


class NotSharedError(LimitError):
    """A chain has too little structure for the unstored form. The stored form takes over."""
