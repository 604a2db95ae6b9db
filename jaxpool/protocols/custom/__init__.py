"""A researcher's own way of testing."""
