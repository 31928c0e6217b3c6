"""Compiled twins of `gaussian` and `markov`, for values and first gradients on the CPU."""
