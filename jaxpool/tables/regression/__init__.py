"""Regression by formula, on a file or a data frame."""
