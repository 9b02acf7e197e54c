"""One face for every kind of problem: whole passes, batches, and what each costs."""
