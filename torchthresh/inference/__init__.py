"""Estimation: maximum likelihood, model comparison, and Bayesian regression."""
