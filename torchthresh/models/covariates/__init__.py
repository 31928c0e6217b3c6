"""Covariates: their design matrix, how it is made, and what would leave a slope undefined."""
