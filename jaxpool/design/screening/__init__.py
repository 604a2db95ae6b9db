"""Screening: how to find the positive individuals."""
