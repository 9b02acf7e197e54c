"""A solve with the user's own `method`."""
