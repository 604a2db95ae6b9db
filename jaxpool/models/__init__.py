"""How prevalence varies."""
