"""Equations and generators of endless chains, and with sizes as symbols."""
