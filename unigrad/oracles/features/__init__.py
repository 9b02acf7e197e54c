"""The X of a linear model, however it is stored."""
