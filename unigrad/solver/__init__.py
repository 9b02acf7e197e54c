"""`minimize`: its loop, its default method, its stopping rule and its result."""
