"""Maxima and roots of one dataset's functions."""
