"""The regression model on arrays, with no table and no formula."""
