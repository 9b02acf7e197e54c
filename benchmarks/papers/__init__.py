"""The papers' experiments, one file a paper. Each prints a table."""
