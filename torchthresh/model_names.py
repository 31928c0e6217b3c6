"""The names of the models that `fit` knows. This imports nothing, so that the command line can list them."""

THRESHOLD = ("threshold", "threshold-ou", "threshold-eb", "threshold-lambda", "threshold-jump")
MARKOV = ("mk-er", "mk-ard", "precursor-1", "precursor-2")
DISCRETE = THRESHOLD + MARKOV
CONTINUOUS = ("bm", "ou", "eb", "lambda", "jump")
ALL = DISCRETE + CONTINUOUS
