"""Stochastic maps: drawing them for each kind of model, and what they say."""
