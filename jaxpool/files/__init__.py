"""Bytes to a table of cells, and back."""
