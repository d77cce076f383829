"""Name, store and read back the results of each processing step."""
