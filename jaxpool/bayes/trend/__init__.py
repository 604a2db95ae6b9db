"""A smooth curve of prevalence over time, sampled by NumPyro. It knows nothing of tables."""
