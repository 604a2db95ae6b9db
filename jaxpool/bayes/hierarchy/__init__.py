"""Nested clusters, with a latent prevalence for each."""
