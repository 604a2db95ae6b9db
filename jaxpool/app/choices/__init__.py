"""What the user has chosen, and the calls that follow from it. Nothing here knows of a browser."""
