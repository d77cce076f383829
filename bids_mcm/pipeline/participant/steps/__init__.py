"""One file for each piece of stored work on a single run."""
