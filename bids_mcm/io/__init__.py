"""Files: one reader or writer for each format, and one place that names outputs."""
