"""From the arguments of `minimize` to the problem that is solved."""
