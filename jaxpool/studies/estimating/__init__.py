"""How a user's function becomes findings."""
