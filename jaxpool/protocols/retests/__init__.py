"""Any record of tests and their members."""
