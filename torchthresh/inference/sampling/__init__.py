"""Drawing from the posterior of a few parameters."""
