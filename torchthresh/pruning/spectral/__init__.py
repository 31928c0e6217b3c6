"""Spectral pruning: the probability that Brownian motion on a tree ends inside a box.

These modules know branch variances and tip intervals, and nothing of models. `plan` decides on the host how to compute,
and `cpu` or `tensor` does it. `likelihood` and `marginals` are the ways in. docs/method.md gives the mathematics.
"""
