"""Tables of people: who goes in which pool, and what the results say of each."""
