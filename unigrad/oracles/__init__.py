"""f: finite sums, linear models and expectations."""
