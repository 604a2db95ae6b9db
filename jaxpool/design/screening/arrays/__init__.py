"""Protocols that test the rows and columns of an array."""
