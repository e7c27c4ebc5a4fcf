"""Many files: finding their results a place, resuming, and the tables of a batch."""
