"""Prevalence that varies between clusters, and the integral over its beta distribution."""
