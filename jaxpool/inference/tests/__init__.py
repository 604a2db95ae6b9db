"""Tests of one sample, and comparisons of two."""
