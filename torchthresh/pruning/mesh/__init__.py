"""Pruning with messages held as piecewise polynomials, for any transition density and for jumps alone."""
