"""The participant level: the order of its work, and the steps that store it."""
