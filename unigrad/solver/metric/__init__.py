"""Measuring the curvature, and stepping in it."""
