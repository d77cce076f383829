"""Everything that is stored and skipped when current: one file for each step."""
