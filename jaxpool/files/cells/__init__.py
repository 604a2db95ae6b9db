"""What a cell says: a number, a date, a result or a label."""
