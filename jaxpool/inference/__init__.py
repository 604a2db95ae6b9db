"""Derivatives, fits, intervals and tests, written once for every model."""
