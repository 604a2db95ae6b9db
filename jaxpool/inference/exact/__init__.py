"""Inference from the exact distribution of the number of positive pools."""
