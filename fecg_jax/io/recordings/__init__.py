"""What all readers share, for files and for objects in memory: units, time columns, gaps and the choice of leads."""
