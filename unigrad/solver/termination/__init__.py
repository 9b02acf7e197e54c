"""When a solve stops, and what can honestly be said of its answer then."""
