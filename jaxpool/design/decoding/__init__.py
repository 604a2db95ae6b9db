"""Who is positive, given a record of tests and a risk for each person."""
