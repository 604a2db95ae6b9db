"""From a table's cells to rows of pools, whatever a row of the file is."""
