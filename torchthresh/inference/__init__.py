"""Algorithms over any `ModelSpec`: optimise, profile, sample, diagnose, scan and fan out."""
