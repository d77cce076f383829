"""Statistics on a table of values by element and person."""
