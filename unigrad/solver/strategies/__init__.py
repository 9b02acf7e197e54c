"""Ways to get from one checked point to the next."""
