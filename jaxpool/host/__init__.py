"""Files and the terminal, for the layers above inference."""
