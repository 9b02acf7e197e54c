"""Compiling a solve, and running it."""
