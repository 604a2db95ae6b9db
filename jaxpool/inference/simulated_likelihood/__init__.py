"""Estimation from a likelihood that is simulated."""
