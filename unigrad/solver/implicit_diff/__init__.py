"""Derivatives of a solution, from the condition that makes it one."""
