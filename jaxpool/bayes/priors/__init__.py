"""Priors: the defaults, what a user may give, and their densities."""
