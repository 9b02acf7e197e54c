"""`minimize`. docs/layout.md follows one solve through these folders."""
