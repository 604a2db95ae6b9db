"""Scripts that describe the project: its API reference, and the record of its public names."""
