"""Rational functions with powers, sums and roots in them, and their shortest form."""
