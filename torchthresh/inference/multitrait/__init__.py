"""The posterior of many correlated traits, of any kinds, by Markov chain Monte Carlo."""
