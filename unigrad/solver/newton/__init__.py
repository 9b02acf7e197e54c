"""The Newton family: proximal Newton for smooth losses, and an augmented Lagrangian for kinks."""
