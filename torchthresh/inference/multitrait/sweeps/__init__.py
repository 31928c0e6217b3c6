"""The sampler's compiled sweep, which updates one liability at a time.

Given the others at the tips, a liability is a regression on them, plus a Brownian motion, plus noise:

    value = root + slopes . whitened others + sd * Brownian + noise_sd * normal

Its row of the correlation matrix, and its own standard deviation `s`, are functions of `slopes` and `sd`. Under
LKJ(1) on D traits and the prior `1 / s`, the density of `(slopes, log sd)` is `sd^2 / s^(D + 1)`. With noise, each of
the two parts has such a row, and the tree's share of the variance is uniform.

A continuous trait's `s` is a parameter. A binary or ordered liability has `s = 1`, but the data do not see its scale.
So `s` is let go with the same prior, and everything is divided by it afterwards; that is exact because every move
commutes with rescaling (parameter expansion). An unordered trait's liabilities are compared with one another and cannot
be rescaled alone, so only the direction of their `(slopes, sd)` enters the likelihood.

Trees have height 1 here.
"""
