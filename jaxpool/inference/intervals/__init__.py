"""Confidence intervals, and the profile likelihood as a curve."""
