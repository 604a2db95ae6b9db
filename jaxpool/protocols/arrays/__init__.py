"""Arrays whose rows and columns are each pooled and tested."""
