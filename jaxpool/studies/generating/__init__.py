"""Where a study's datasets come from."""
