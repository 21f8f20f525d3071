"""A search of a large sample for the columns, cuts and pairs that matter."""
