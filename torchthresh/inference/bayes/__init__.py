"""Posteriors of parameters, and what is averaged over them."""
