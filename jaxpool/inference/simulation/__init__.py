"""New results for a design."""
