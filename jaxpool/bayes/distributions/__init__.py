"""The likelihoods and the priors as parts of NumPyro models."""
