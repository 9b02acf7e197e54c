"""Taking hold of a user's function: as it is now, and by what it computes."""
