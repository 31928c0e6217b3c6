"""What is asked of a fit once it is made: checks, tests of signal, predictions, and averages over trees."""
