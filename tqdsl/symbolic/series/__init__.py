"""A figure as a power series in one parameter, with exact coefficients."""
