"""The posterior of a regression."""
