"""Models in which a Markov chain moves between states."""
