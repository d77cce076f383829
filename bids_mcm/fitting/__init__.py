"""The fit of one scan: calibrate, fit the candidate models, select among them, and bootstrap."""
