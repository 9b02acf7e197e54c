"""Variance reduction: a gradient goes in, and a better one comes out."""
