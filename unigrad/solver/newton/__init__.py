"""Proximal Newton steps on some of a linear model's columns."""
