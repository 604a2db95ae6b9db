"""A smooth prevalence over the dates of a table."""
