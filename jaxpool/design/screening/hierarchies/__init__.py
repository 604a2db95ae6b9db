"""Protocols that split each positive pool."""
