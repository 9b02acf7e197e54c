"""From checked points to an estimate of the error, and a status."""
