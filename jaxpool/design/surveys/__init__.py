"""Surveys of prevalence: how many pools, and of what size."""
