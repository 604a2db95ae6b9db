"""The maximum-likelihood fit, and what it can be asked."""
