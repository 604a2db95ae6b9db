"""Prevalence that depends on covariates."""
