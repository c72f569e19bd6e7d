"""Closed forms for chains with one count that is unlimited, or bounded by a symbol."""
