"""Array plumbing that knows nothing of pooled testing."""
