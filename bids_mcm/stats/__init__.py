"""Statistics of a study: its design, the tests, and the findings that they lead to."""
