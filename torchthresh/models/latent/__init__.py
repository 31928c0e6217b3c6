"""Models in which a trait, or a liability, moves on the real line."""
