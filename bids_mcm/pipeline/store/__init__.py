"""Steps, their records, and the names of all outputs."""
