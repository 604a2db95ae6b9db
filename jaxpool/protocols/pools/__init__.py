"""Pools that are each tested once."""
