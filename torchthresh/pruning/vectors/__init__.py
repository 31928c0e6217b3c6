"""Pruning with messages of one fixed size: finite states, Gaussian moments, and values on a grid or mesh.

These rules run the same `passes` as the spectral one, with the batch inside each message. They are plain tensor code,
and autograd gives their gradients.
"""
