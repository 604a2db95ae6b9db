"""From a formula and a table to tests and their covariates."""
